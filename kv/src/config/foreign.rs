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
        names: &["tls-port"],
        off: Some("0"),
        reason: "TLS is not supported: put a TLS proxy in front of the server",
    },
    Hazard {
        names: &["tls-replication", "tls-cluster"],
        off: Some("no"),
        reason: "TLS is not supported, so the links would be in the clear",
    },
    Hazard { names: &["aclfile"], off: Some(""), reason: NO_USERS },
    Hazard { names: &["user"], off: None, reason: NO_USERS },
    Hazard {
        names: &["rename-command"],
        off: None,
        reason: "commands cannot be renamed, so any client could use this one",
    },
    Hazard {
        names: &["unixsocketgroup"],
        off: Some(""),
        reason: "the socket has the server's group, or that of a set-group-ID directory",
    },
    Hazard {
        names: &["cluster-enabled"],
        off: Some("no"),
        reason: "cluster mode is not supported",
    },
    Hazard { names: &["sentinel"], off: None, reason: "this server cannot run as a Sentinel" },
];

const NO_USERS: &str = "ACL users are not supported: requirepass sets the one password";

/// They tune what this server does in another way, or matter only beside a [`Hazard`].
const WITHOUT_EFFECT: &str = "
    acl-pubsub-default acllog-max-len active-defrag-cycle-max active-defrag-cycle-min
    active-defrag-cycle-us active-defrag-ignore-bytes active-defrag-max-scan-fields
    active-defrag-threshold-lower active-defrag-threshold-upper active-expire-effort activedefrag
    activerehashing always-show-logo aof-disable-auto-gc aof-load-truncated aof-rewrite-cpulist
    aof-rewrite-incremental-fsync aof-timestamp-enabled aof-use-rdb-preamble aof_rewrite_cpulist
    appenddirname appendfilename appendfsync auto-aof-rewrite-min-size auto-aof-rewrite-percentage
    bgsave-cpulist bgsave_cpulist bind-source-addr bio-cpulist bio_cpulist client-default-resp
    cluster-allow-pubsubshard-when-down cluster-allow-reads-when-down
    cluster-allow-replica-migration cluster-announce-bus-port cluster-announce-client-ipv4
    cluster-announce-client-ipv6 cluster-announce-client-port cluster-announce-client-tls-port
    cluster-announce-hostname cluster-announce-human-nodename cluster-announce-ip
    cluster-announce-port cluster-announce-tls-port cluster-blacklist-ttl cluster-config-file
    cluster-config-save-behavior cluster-databases cluster-link-sendbuf-limit
    cluster-manual-failover-timeout cluster-message-gossip-perc cluster-migration-barrier
    cluster-node-timeout cluster-ping-interval cluster-port cluster-preferred-endpoint-type
    cluster-replica-no-failover cluster-replica-validity-factor cluster-require-full-coverage
    cluster-slave-no-failover cluster-slave-validity-factor cluster-slot-migration-log-max-len
    cluster-slot-stats-enabled crash-log-enabled crash-memcheck-enabled daemonize debug-context
    disable-thp dual-channel-replication-enabled dynamic-hz enable-debug-assert
    enable-module-command enable-protected-configs events-per-io-thread hash-seed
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
    supervised syslog-enabled syslog-facility syslog-ident tcp-backlog tls-auth-clients
    tls-auth-clients-user tls-auto-reload-interval tls-ca-cert-dir tls-ca-cert-file tls-cert-file
    tls-ciphers tls-ciphersuites tls-client-cert-file tls-client-key-file tls-client-key-file-pass
    tls-dh-params-file tls-key-file tls-key-file-pass tls-prefer-server-ciphers tls-protocols
    tls-session-cache-size tls-session-cache-timeout tls-session-caching use-exit-on-panic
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

/// Whether the rules of a `user` line restrict nothing, as in the one that Valkey's
/// `CONFIG REWRITE` adds.
pub(super) fn is_unrestricted_user(words: &[String]) -> bool {
    let mut words = Vec::from_iter(words.iter().map(String::as_str));
    words.retain(|word| !["sanitize-payload", "alldbs"].contains(word));
    words == ["default", "on", "nopass", "~*", "&*", "+@all"]
}
