//! What clients may do and hold.

use super::{Access, Setting, Takes, number, switch};
use crate::config::MIN_QUERY_BUFFER_LIMIT;
use crate::config::values::{self, OutputLimit};

pub(super) static SETTINGS: &[Setting] = &[
    switch!(
        "protected-mode",
        protected_mode,
        "Refuse clients from other hosts, over TCP and over RDMA. Default: yes."
    ),
    Setting {
        name: "maxclients",
        alias: None,
        takes: Takes::One("<count>"),
        help: "The most clients at once, over all transports. Default: 10000.",
        access: Access::Live,
        get: |config| config.max_clients.to_string(),
        set: |config, text| {
            values::integer(text, 1..=u32::MAX.into()).map(|count| config.max_clients = count)
        },
    },
    Setting {
        name: "client-query-buffer-limit",
        alias: None,
        takes: Takes::One("<bytes>"),
        help: "The most input that a client may have waiting, 1mb or more. Default: 1gb.",
        access: Access::Live,
        get: |config| config.query_buffer_limit.to_string(),
        set: |config, text| {
            values::memory(text, MIN_QUERY_BUFFER_LIMIT..=isize::MAX as usize)
                .map(|size| config.query_buffer_limit = size)
        },
    },
    Setting {
        name: "client-output-buffer-limit",
        alias: None,
        takes: Takes::List("<class> <hard> <soft> <seconds>"),
        help: "The most output that a normal, replica or pubsub client may have waiting.",
        access: Access::Live,
        get: |config| OutputLimit::show(&config.output_limits),
        set: |config, text| OutputLimit::update(&mut config.output_limits, text),
    },
    Setting {
        name: "maxmemory-clients",
        alias: None,
        takes: Takes::One("<bytes>|<percent>%"),
        help: "The most memory for all clients together, or a share of maxmemory. Default: 0, no limit.",
        access: Access::Live,
        get: |config| config.max_clients_memory.to_string(),
        set: |config, text| text.parse().map(|limit| config.max_clients_memory = limit),
    },
    number!(
        "proto-max-bulk-len",
        store.max_string,
        memory(1 << 20..=isize::MAX as usize),
        "The longest argument or string, 1mb or more. Default: 512mb."
    ),
    number!(
        "timeout",
        timeout,
        integer(0..=i32::MAX.into()),
        "The seconds after which an idle client is dropped. Default: 0, never."
    ),
    number!(
        "tcp-keepalive",
        tcp_keepalive,
        integer(0..=32_767),
        "The seconds of silence after which TCP probes a new client, or 0 for never. Default: 300."
    ),
    number!(
        "busy-reply-threshold" | "lua-time-limit",
        busy_millis,
        integer(0..=i64::MAX),
        "The milliseconds after which a script's waiting clients get BUSY, or 0 for never. Default: 5000."
    ),
    number!(
        "tracking-table-max-keys",
        store.max_tracked,
        integer(0..=i64::MAX),
        "The most keys that are tracked for clients' caches, or 0 for no limit. Default: 1000000."
    ),
    switch!(
        "extended-redis-compatibility",
        poses_as_redis,
        "Call this server Redis, for tools that insist on that. Default: no."
    ),
    Setting {
        name: "availability-zone",
        alias: None,
        takes: Takes::One("<name>"),
        help: "The zone that HELLO and INFO report, by which clients pick a replica. Default: none.",
        access: Access::Live,
        get: |config| config.zone.clone(),
        set: |config, text| {
            if text.len() > 256 {
                return Err("it is longer than 256 bytes".into());
            }
            config.zone = text.into();
            Ok(())
        },
    },
];
