//! Snapshots and replication.

use super::{Access, Setting, Takes, number, switch};
use crate::config::values::{self, Password};
use crate::config::{MIN_TABLE_SIZE, Primary, SaveRule, Transport};

pub(super) static SETTINGS: &[Setting] = &[
    Setting {
        name: "save",
        alias: None,
        takes: Takes::List("<seconds> <changes>"),
        help: "Save after that time if there are that many changes; \"\" for never. Default: 3600 1 300 100 60 10000.",
        access: Access::Live,
        get: |config| values::join(&config.save, " "),
        set: |config, text| SaveRule::list(text).map(|rules| config.save = rules),
    },
    Setting {
        name: "dbfilename",
        alias: None,
        takes: Takes::One("<name>"),
        help: "The snapshot's file, in dir. Default: dump.rdb.",
        access: Access::Protected,
        get: |config| config.db_filename.clone(),
        set: |config, text| values::file_name("dbfilename", text).map(|it| config.db_filename = it),
    },
    switch!(
        "stop-writes-on-bgsave-error",
        stop_writes_on_save_error,
        "Refuse writes while there are save rules and the last save has failed. Default: yes."
    ),
    Setting {
        name: "replicaof",
        alias: Some("slaveof"),
        takes: Takes::List("<host> <port>"),
        help: "The primary to be a replica of. Default: none.",
        access: Access::Immutable,
        get: |config| config.primary.iter().map(|it| format!("{} {}", it.host, it.port)).collect(),
        set: |config, text| {
            config.primary = match text.rsplit_once(' ') {
                Some((host, port)) => Primary::parse(host, port)?,
                None if text.is_empty() => None,
                None => return Err("it takes a host and a port".into()),
            };
            Ok(())
        },
    },
    Setting {
        name: "repl-transport",
        alias: None,
        takes: Takes::One("tcp|rdma|shm|unix"),
        help: "How a replica reaches its primary. For shm and unix the host is a path. Default: tcp.",
        access: Access::Live,
        get: |config| config.repl_transport.to_string().to_ascii_lowercase(),
        set: |config, text| {
            let named =
                Transport::ALL.into_iter().find(|it| text.eq_ignore_ascii_case(&it.to_string()));
            named
                .map(|it| config.repl_transport = it)
                .ok_or("argument(s) must be one of the following: tcp, rdma, shm, unix".into())
        },
    },
    Setting {
        name: "repl-traffic-class",
        alias: None,
        takes: Takes::One("<class>"),
        help: "The IP traffic class of a replica's next RDMA link, or -1 for rdma-traffic-class. Default: -1.",
        access: Access::Live,
        get: |config| config.repl_traffic_class.map_or(-1, i64::from).to_string(),
        set: |config, text| {
            values::traffic_class(text).map(|class| config.repl_traffic_class = class)
        },
    },
    Setting {
        name: "primaryauth",
        alias: Some("masterauth"),
        takes: Takes::One("<password>"),
        help: "The primary's password. Default: none.",
        access: Access::Live,
        get: |config| config.primary_password.iter().map(Password::reveal).collect(),
        set: |config, text| {
            Password::parse(text).map(|password| config.primary_password = password)
        },
    },
    Setting {
        name: "primaryuser",
        alias: Some("masteruser"),
        takes: Takes::One("<user>"),
        help: "The user that it is for, on a Valkey primary. Default: none.",
        access: Access::Live,
        get: |config| config.primary_user.clone(),
        set: |config, text| {
            config.primary_user = text.into();
            Ok(())
        },
    },
    Setting {
        name: "replica-read-only",
        alias: Some("slave-read-only"),
        takes: Takes::One("yes"),
        help: "A replica takes no writes from clients, so the only value is yes.",
        access: Access::Live,
        get: |_| "yes".into(),
        set: |_, text| {
            values::yes_or_no(text)?
                .then_some(())
                .ok_or("writable replicas are not supported".into())
        },
    },
    switch!(
        "replica-serve-stale-data" | "slave-serve-stale-data",
        serve_stale_data,
        "Answer reads while the link to the primary is down. Default: yes."
    ),
    number!(
        "replica-priority" | "slave-priority",
        replica_priority,
        integer(0..=i32::MAX.into()),
        "Sentinel promotes the replica with the lowest, but never one with 0. Default: 100."
    ),
    Setting {
        name: "replica-announce-ip",
        alias: Some("slave-announce-ip"),
        takes: Takes::One("<host>"),
        help: "The address that a replica gives its primary. Default: the one that it connects from.",
        access: Access::Live,
        get: |config| config.announced_host.clone(),
        set: |config, text| {
            config.announced_host =
                if text.is_empty() { String::new() } else { Primary::host(text)? };
            Ok(())
        },
    },
    number!(
        "replica-announce-port" | "slave-announce-port",
        announced_port,
        integer(0..=65535),
        "The port that it gives. Default: 0, for its own."
    ),
    number!(
        "repl-timeout",
        repl_timeout,
        integer(1..=i32::MAX.into()),
        "The seconds of silence after which either side drops the link. Default: 60."
    ),
    number!(
        "repl-ping-replica-period" | "repl-ping-slave-period",
        repl_ping_period,
        integer(1..=i32::MAX.into()),
        "The seconds between a primary's signs of life. Default: 10."
    ),
    number!(
        "repl-backlog-size",
        repl_backlog_size,
        memory(1..=isize::MAX as usize),
        "How much of the stream is kept for replicas that reconnect. Default: 10mb."
    ),
    number!(
        "repl-backlog-ttl",
        repl_backlog_ttl,
        integer(0..=i64::MAX),
        "The seconds without a replica after which it is freed, or 0 for never. Default: 3600."
    ),
    number!(
        "repl-diskless-sync-delay",
        repl_sync_delay,
        integer(0..=i32::MAX.into()),
        "The seconds that a full sync waits for more replicas to share it. Default: 5."
    ),
    number!(
        "repl-diskless-sync-max-replicas",
        repl_sync_replicas,
        integer(0..=i32::MAX.into()),
        "The number of replicas at which it stops waiting. Default: 0, none."
    ),
    number!(
        "repl-table-size",
        repl_table_size,
        memory(MIN_TABLE_SIZE..=16 << 30),
        "The memory that a full sync passes through, 1mb or more. Default: 16mb."
    ),
    number!(
        "min-replicas-to-write" | "min-slaves-to-write",
        min_replicas,
        integer(0..=i32::MAX.into()),
        "Refuse writes while fewer replicas than this keep up. Default: 0."
    ),
    number!(
        "min-replicas-max-lag" | "min-slaves-max-lag",
        max_replica_lag,
        integer(0..=i32::MAX.into()),
        "The seconds of silence after which a replica no longer counts for that. Default: 10."
    ),
];
