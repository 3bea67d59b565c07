//! The append-only file.

use super::{Access, Setting, Takes, number, switch};
use crate::config::{Fsync, values};

const FSYNC: &[(&str, Fsync)] =
    &[("everysec", Fsync::EverySecond), ("always", Fsync::Always), ("no", Fsync::Never)];

pub(super) static SETTINGS: &[Setting] = &[
    switch!("appendonly", append.is_on, "Record every write in a file. Default: no."),
    Setting {
        name: "appendfsync",
        alias: None,
        takes: Takes::One("always|everysec|no"),
        help: "When that file is synced to the disk. Default: everysec.",
        access: Access::Live,
        get: |config| values::name_of(FSYNC, config.append.fsync),
        set: |config, text| values::named(FSYNC, text).map(|fsync| config.append.fsync = fsync),
    },
    Setting {
        name: "appendfilename",
        alias: None,
        takes: Takes::One("<name>"),
        help: "What the names of its parts start with. Default: appendonly.aof.",
        access: Access::Immutable,
        get: |config| config.append.stem.clone(),
        set: |config, text| {
            values::file_name("appendfilename", text).map(|name| config.append.stem = name)
        },
    },
    Setting {
        name: "appenddirname",
        alias: None,
        takes: Takes::One("<name>"),
        help: "The folder of those parts, in dir. Default: appendonlydir.",
        access: Access::Immutable,
        get: |config| config.append.folder.clone(),
        set: |config, text| {
            values::file_name("appenddirname", text).map(|name| config.append.folder = name)
        },
    },
    switch!(
        "aof-load-truncated",
        append.loads_truncated,
        "Cut off an unfinished write at the file's end, and start. Default: yes."
    ),
    switch!(
        "aof-timestamp-enabled",
        append.has_timestamps,
        "Note the time in the file, once a second. Default: no."
    ),
    number!(
        "auto-aof-rewrite-percentage",
        append.rewrite_percentage,
        integer(0..=i32::MAX.into()),
        "Rewrite the file when it has grown by this much, or with 0 never. Default: 100."
    ),
    number!(
        "auto-aof-rewrite-min-size",
        append.rewrite_min_size,
        memory(0..=i64::MAX as usize),
        "But not while it is smaller than this. Default: 64mb."
    ),
];
