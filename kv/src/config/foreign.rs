//! Valkey's directives that are no settings here. A setting of the same name takes precedence.

use std::sync::LazyLock;

/// A directive that asks for a protection or a guarantee which this server does not give.
pub(super) struct Hazard {
    pub(super) names: &'static [&'static str],
    /// The value that asks for nothing.
    pub(super) off: Option<&'static str>,
    pub(super) reason: &'static str,
}

static HAZARDS: &[Hazard] = &[
    Hazard {
        names: &["unixsocketgroup"],
        off: Some(""),
        reason: "the socket has the server's group, or that of a set-group-ID directory",
    },
    Hazard { names: &["sentinel"], off: None, reason: "this server cannot run as a Sentinel" },
];

/// They tune what this server does in another way, or matter only beside a [`Hazard`].
const WITHOUT_EFFECT: &str = "
    active-defrag-cycle-max active-defrag-cycle-min
    active-defrag-cycle-us active-defrag-ignore-bytes active-defrag-max-scan-fields
    active-defrag-threshold-lower active-defrag-threshold-upper active-expire-effort activedefrag
    activerehashing always-show-logo aof-disable-auto-gc aof-rewrite-cpulist
    aof-rewrite-incremental-fsync aof-use-rdb-preamble aof_rewrite_cpulist
    bgsave-cpulist bgsave_cpulist bind-source-addr bio-cpulist bio_cpulist client-default-resp
    cluster-slot-migration-log-max-len crash-log-enabled crash-memcheck-enabled daemonize debug-context
    disable-thp dual-channel-replication-enabled dynamic-hz enable-debug-assert
    enable-module-command events-per-io-thread hash-seed
    hide-user-data-from-log hz ignore-warnings io-threads-always-active io-threads-do-reads
    jemalloc-bg-thread key-load-delay lazyfree-lazy-eviction lazyfree-lazy-expire
    lazyfree-lazy-server-del lazyfree-lazy-user-del lazyfree-lazy-user-flush
    list-max-ziplist-entries list-max-ziplist-value loading-process-events-interval-bytes
    locale-collate log-format log-timestamp-format lua-enable-deprecated-api lua-enable-insecure-api
    lua-replicate-commands max-new-connections-per-cycle max-new-tls-connections-per-cycle
    maxmemory-eviction-tenacity min-io-threads-avoid-copy-reply min-string-size-avoid-copy-reply
    min-string-size-avoid-copy-reply-threaded mptcp no-appendfsync-on-rewrite oom-score-adj
    oom-score-adj-values proc-title-template propagation-error-behavior rdb-del-sync-files
    rdb-key-save-delay rdb-save-incremental-fsync rdb-version-check rdbchecksum rdbcompression
    repl-disable-tcp-nodelay repl-diskless-load repl-diskless-sync repl-mptcp replica-announced
    replica-ignore-disk-write-errors replica-ignore-maxmemory replica-lazy-flush req-res-logfile
    sanitize-dump-payload set-proc-title shutdown-on-sigint shutdown-on-sigterm shutdown-timeout
    slave-ignore-maxmemory slave-lazy-flush slot-migration-max-failover-repl-bytes socket-mark-id
    supervised syslog-enabled syslog-facility syslog-ident tcp-backlog use-exit-on-panic
    watchdog-period
";

impl Hazard {
    pub(super) fn find(name: &str) -> Option<&'static Self> {
        HAZARDS.iter().find(|hazard| hazard.names.contains(&name))
    }
}

pub(super) fn without_effect() -> impl Iterator<Item = &'static str> {
    static NAMES: LazyLock<Vec<&str>> =
        LazyLock::new(|| WITHOUT_EFFECT.split_ascii_whitespace().collect());
    NAMES.iter().copied()
}

pub(super) fn names() -> impl Iterator<Item = &'static str> {
    HAZARDS.iter().flat_map(|hazard| hazard.names).copied().chain(without_effect())
}
