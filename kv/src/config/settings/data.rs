//! How data is kept.

use rdma_kv_store::DATABASES;

use super::{Access, Setting, Takes, number, switch};
use crate::config::values;

pub(super) static SETTINGS: &[Setting] = &[
    Setting {
        name: "dir",
        alias: None,
        takes: Takes::One("<path>"),
        help: "The directory of the snapshot, and of relative paths. Default: the current one.",
        access: Access::Protected,
        get: |config| config.dir.display().to_string(),
        set: |config, text| {
            config.dir = text.into();
            Ok(())
        },
    },
    Setting {
        name: "databases",
        alias: None,
        takes: Takes::One("<count>"),
        help: "The number of databases, from 1 to 16. Default: 16.",
        access: Access::Immutable,
        get: |config| config.databases.to_string(),
        set: |config, text| {
            config.databases = values::integer(text, 1..=DATABASES as i64)?;
            config.store.databases = config.databases;
            Ok(())
        },
    },
    number!(
        "prefetch-batch-max-size",
        store.prefetch,
        integer(0..=128),
        "The most keys of a pipeline to load into the cache at once, or 0 for none. Default: 128."
    ),
    number!(
        "maxmemory",
        store.max_memory,
        memory(0..=isize::MAX as usize),
        "The most memory for data and clients' buffers. Default: 0, no limit."
    ),
    Setting {
        name: "maxmemory-policy",
        alias: None,
        takes: Takes::One("<policy>"),
        help: "Which keys go when memory is full. Default: noeviction, which refuses writes instead.",
        access: Access::Live,
        get: |config| config.store.policy.to_string(),
        set: |config, text| text.parse().map(|policy| config.store.policy = policy),
    },
    number!(
        "maxmemory-samples",
        store.samples,
        integer(1..=64),
        "How hard eviction looks for the best key. Default: 5."
    ),
    number!(
        "lfu-log-factor",
        store.lfu_log_factor,
        integer(0..=i32::MAX.into()),
        "How slowly a key's count of uses rises. Default: 10."
    ),
    number!(
        "lfu-decay-time",
        store.lfu_decay_time,
        integer(0..=i32::MAX.into()),
        "The minutes in which that count falls by one, or 0 for never. Default: 1."
    ),
    switch!(
        "import-mode",
        store.imports,
        "Neither expire nor evict keys, while a tool copies data in. Default: no."
    ),
    Setting {
        name: "notify-keyspace-events",
        alias: None,
        takes: Takes::One("<letters>"),
        help: "The keyspace notifications to publish, in Valkey's letters. Default: none.",
        access: Access::Live,
        get: |config| config.store.events.to_string(),
        set: |config, text| {
            text.parse().map(|events| config.store.events = events).map_err(Into::into)
        },
    },
    number!(
        "hash-max-listpack-entries" | "hash-max-ziplist-entries",
        store.limits.hash.entries,
        integer(0..=i64::MAX),
        "The most fields of a compact hash. Default: 512."
    ),
    number!(
        "hash-max-listpack-value" | "hash-max-ziplist-value",
        store.limits.hash.value,
        memory(0..=isize::MAX as usize),
        "The longest field or value of a compact hash. Default: 64."
    ),
    number!(
        "set-max-intset-entries",
        store.limits.integer_set,
        integer(0..=i64::MAX),
        "The most members of a compact set of integers. Default: 512."
    ),
    number!(
        "set-max-listpack-entries",
        store.limits.set.entries,
        integer(0..=i64::MAX),
        "The most members of any other compact set. Default: 128."
    ),
    number!(
        "set-max-listpack-value",
        store.limits.set.value,
        memory(0..=isize::MAX as usize),
        "The longest member of a compact set. Default: 64."
    ),
    number!(
        "zset-max-listpack-entries" | "zset-max-ziplist-entries",
        store.limits.sorted_set.entries,
        integer(0..=i64::MAX),
        "The most members of a compact sorted set. Default: 128."
    ),
    number!(
        "zset-max-listpack-value" | "zset-max-ziplist-value",
        store.limits.sorted_set.value,
        memory(0..=isize::MAX as usize),
        "The longest member of a compact sorted set. Default: 64."
    ),
    number!(
        "list-max-listpack-size" | "list-max-ziplist-size",
        store.limits.list,
        integer(i32::MIN.into()..=i32::MAX.into()),
        "The most elements in a chunk of a list, or -1 to -5 for 4kb to 64kb. Default: -2."
    ),
    number!(
        "stream-node-max-entries",
        store.limits.stream_entries,
        integer(0..=i64::MAX),
        "The most entries in a node of a stream, or 0 for no limit. Default: 100."
    ),
    number!(
        "stream-node-max-bytes",
        store.limits.stream_bytes,
        memory(0..=isize::MAX as usize),
        "The most bytes in a node of a stream, or 0 for no limit. Default: 4096."
    ),
    number!(
        "hll-sparse-max-bytes",
        store.max_sparse_hll,
        memory(0..=isize::MAX as usize),
        "The most bytes of a HyperLogLog in its sparse form. Default: 3000."
    ),
    number!(
        "list-compress-depth",
        list_compress_depth,
        integer(0..=i32::MAX.into()),
        "Has no effect: lists are never compressed."
    ),
];
