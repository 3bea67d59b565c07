//! The logs of commands, their latencies, and `DEBUG`.

use super::{Access, Setting, Takes, number, switch};
use crate::config::{diagnostics, values};

pub(super) static SETTINGS: &[Setting] = &[
    number!(
        "slowlog-log-slower-than" | "commandlog-execution-slower-than",
        slow_log.threshold,
        integer(-1..=i64::MAX),
        "The microseconds from which a command enters the slow log, or -1 for none. Default: 10000."
    ),
    number!(
        "slowlog-max-len" | "commandlog-slow-execution-max-len",
        slow_log.len,
        integer(0..=1 << 20),
        "The most entries in the slow log. Default: 128."
    ),
    number!(
        "commandlog-request-larger-than",
        request_log.threshold,
        integer(-1..=i64::MAX),
        "The bytes from which a request is logged, or -1 for none. Default: 1048576."
    ),
    number!(
        "commandlog-large-request-max-len",
        request_log.len,
        integer(0..=i64::MAX),
        "The most entries in the log of large requests. Default: 128."
    ),
    number!(
        "commandlog-reply-larger-than",
        reply_log.threshold,
        integer(-1..=i64::MAX),
        "The bytes of reply from which a command is logged, or -1 for none. Default: 1048576."
    ),
    number!(
        "commandlog-large-reply-max-len",
        reply_log.len,
        integer(0..=i64::MAX),
        "The most entries in the log of large replies. Default: 128."
    ),
    number!(
        "latency-monitor-threshold",
        spike_millis,
        integer(0..=i64::MAX),
        "The milliseconds from which LATENCY keeps an event. Default: 0, none."
    ),
    switch!(
        "latency-tracking",
        tracks_latency,
        "Keep a histogram of each command's times. Default: yes."
    ),
    Setting {
        name: "latency-tracking-info-percentiles",
        alias: None,
        takes: Takes::List("<percent>"),
        help: "The percentiles that INFO latencystats gives. Default: 50 99 99.9.",
        access: Access::Live,
        get: |config| values::join(&config.percentiles, " "),
        set: |config, text| diagnostics::percentiles(text).map(|list| config.percentiles = list),
    },
    Setting {
        name: "enable-debug-command",
        alias: None,
        takes: Takes::One("no|local|yes"),
        help: "Who may use DEBUG: nobody, clients on this host, or all. Default: no.",
        access: Access::Immutable,
        get: |config| config.may_debug.to_string(),
        set: |config, text| text.parse().map(|allowed| config.may_debug = allowed),
    },
];
