//! The server's settings. One table, in [`settings`], drives the file, the flags and `CONFIG`.
//! Floor 1: nothing here knows of a running server.

mod append;
mod class;
mod cluster;
mod descriptors;
mod diagnostics;
mod directive;
pub(crate) mod files;
mod flags;
mod foreign;
mod hosts;
mod load;
mod log_level;
#[cfg(any(test, fuzzing))]
pub(crate) mod properties;
mod replication;
mod rewrite;
pub(crate) mod settings;
pub(crate) mod syntax;
#[cfg(test)]
mod tests;
pub(crate) mod tls;
mod transport;
mod users;
mod values;

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use rdma_kv_protocol::internal::{REDIS_VERSION, VALKEY_VERSION};
use rdma_kv_protocol::stream::StreamOptions;
use rdma_kv_runtime::{Builder, Handle, PollMode};
use rdma_kv_store::{DATABASES, Tuning};

pub(crate) use self::append::{Append, Fsync};
pub(crate) use self::class::Class;
use self::cluster::Cluster;
pub(crate) use self::cluster::Naming;
use self::diagnostics::LogLimits;
pub(crate) use self::diagnostics::{Allowed, Log, MAX_LOG_LEN};
pub(crate) use self::directive::Rename;
pub(crate) use self::flags::{CommandLine, Errand, help};
pub(crate) use self::hosts::resolve;
pub(crate) use self::log_level::LogLevel;
pub(crate) use self::replication::Primary;
use self::replication::SaveRule;
use self::settings::{Assignment, Refused, Setting};
pub(crate) use self::transport::Transport;
pub(crate) use self::values::BindAddress;
use self::values::{MemoryShare, OutputLimit, Password};
use crate::users::Users;

/// The least `rdma-rx-size`.
pub(crate) const MIN_RX_SIZE: usize = 64 << 10;

/// The least `repl-table-size`.
pub(crate) const MIN_TABLE_SIZE: usize = 1 << 20;

/// The least `client-query-buffer-limit`.
pub(crate) const MIN_QUERY_BUFFER_LIMIT: usize = 1 << 20;

/// The settings of a [`Server`](crate::Server), under Valkey's names.
///
/// ```
/// let mut config = rdma_kv::Config::default();
/// config.set("port", "7000")?.set("rdma-rx-size", "4mb")?;
/// assert_eq!(config.get("rdma-rx-size").as_deref(), Some("4194304"));
/// # Ok::<(), rdma_kv::ConfigError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) port: u16,
    pub(crate) bind: Vec<BindAddress>,
    pub(crate) tls: tls::Tls,
    pub(crate) unix_socket: Option<PathBuf>,
    /// 0 leaves it to the umask.
    pub(crate) unix_mode: u32,
    pub(crate) shm_socket: Option<PathBuf>,
    pub(crate) shm_mode: u32,
    /// `None` until the server has started: the same as `port`, if RDMA can be served there.
    pub(crate) rdma_port: Option<u16>,
    pub(crate) rdma_bind: Vec<BindAddress>,
    /// `None` for buffers that size themselves.
    pub(crate) rdma_rx_size: Option<usize>,
    pub(crate) completion_vector: Option<u32>,
    /// `None` for the class that each client asks for.
    pub(crate) traffic_class: Option<u8>,
    pub(crate) trusts_rdma_clients: bool,
    pub(crate) cores: Option<usize>,
    pub(crate) cpus: Vec<usize>,
    pub(crate) poll_mode: PollMode,
    pub(crate) protected_mode: bool,
    pub(crate) max_clients: usize,
    pub(crate) query_buffer_limit: usize,
    /// By [`Class`].
    pub(crate) output_limits: [OutputLimit; 3],
    pub(crate) max_clients_memory: MemoryShare,
    /// What `requirepass` was last set to. Only `users` decide who is let in.
    pub(crate) password: Option<Password>,
    pub(crate) users: Users,
    pub(crate) acl_file: Option<PathBuf>,
    /// Whether a new user starts with all channels.
    pub(crate) grants_channels: bool,
    pub(crate) acl_log_len: usize,
    pub(crate) may_set_protected: Allowed,
    pub(crate) renames: Vec<Rename>,
    pub(crate) timeout: u64,
    pub(crate) tcp_keepalive: u64,
    pub(crate) busy_millis: u64,
    pub(crate) poses_as_redis: bool,
    pub(crate) zone: String,
    pub(crate) slow_log: LogLimits,
    pub(crate) request_log: LogLimits,
    pub(crate) reply_log: LogLimits,
    pub(crate) spike_millis: u64,
    pub(crate) tracks_latency: bool,
    pub(crate) percentiles: Vec<f64>,
    pub(crate) may_debug: Allowed,
    pub(crate) save: Vec<SaveRule>,
    pub(crate) db_filename: String,
    pub(crate) stop_writes_on_save_error: bool,
    pub(crate) append: Append,
    pub(crate) primary: Option<Primary>,
    pub(crate) repl_transport: Transport,
    /// `None` for the same as `traffic_class`.
    pub(crate) repl_traffic_class: Option<u8>,
    pub(crate) primary_user: String,
    pub(crate) primary_password: Option<Password>,
    pub(crate) serve_stale_data: bool,
    pub(crate) replica_priority: u32,
    pub(crate) announced_host: String,
    pub(crate) announced_port: u16,
    pub(crate) repl_timeout: u64,
    pub(crate) repl_ping_period: u64,
    pub(crate) repl_backlog_size: usize,
    pub(crate) repl_backlog_ttl: u64,
    pub(crate) repl_sync_delay: u64,
    pub(crate) repl_sync_replicas: usize,
    pub(crate) repl_table_size: usize,
    pub(crate) min_replicas: usize,
    pub(crate) max_replica_lag: u64,
    pub(crate) cluster: Cluster,
    /// As it was set. In cluster mode the store has `cluster-databases` instead.
    pub(crate) databases: usize,
    pub(crate) store: Tuning,
    pub(crate) list_compress_depth: u32,
    pub(crate) dir: PathBuf,
    pub(crate) log_level: LogLevel,
    pub(crate) log_file: Option<PathBuf>,
    pub(crate) pid_file: Option<PathBuf>,
    pub(crate) metrics_port: u16,
    pub(crate) metrics_bind: Vec<BindAddress>,
    /// The file that the settings were read from, as an absolute path.
    pub(crate) file: Option<PathBuf>,
    /// The directives that were given, and do nothing here.
    pub(crate) without_effect: Vec<&'static str>,
    /// Whether the server worked these out itself, so that the next start should do so afresh.
    pub(crate) cores_are_automatic: bool,
    pub(crate) rdma_is_automatic: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            port: 6379,
            bind: BindAddress::everywhere(),
            tls: tls::Tls::default(),
            unix_socket: None,
            unix_mode: 0,
            shm_socket: None,
            shm_mode: 0o600,
            rdma_port: None,
            rdma_bind: Vec::new(),
            rdma_rx_size: None,
            completion_vector: None,
            traffic_class: None,
            trusts_rdma_clients: false,
            repl_traffic_class: None,
            cores: None,
            cpus: Vec::new(),
            poll_mode: PollMode::Adaptive,
            protected_mode: true,
            max_clients: 10_000,
            query_buffer_limit: 1 << 30,
            output_limits: OutputLimit::DEFAULTS,
            max_clients_memory: MemoryShare::Bytes(0),
            password: None,
            users: Users::default(),
            acl_file: None,
            grants_channels: false,
            acl_log_len: 128,
            may_set_protected: Allowed::Nobody,
            renames: Vec::new(),
            timeout: 0,
            tcp_keepalive: 300,
            busy_millis: 5000,
            poses_as_redis: false,
            zone: String::new(),
            slow_log: LogLimits { threshold: 10_000, len: 128 },
            request_log: LogLimits { threshold: 1 << 20, len: 128 },
            reply_log: LogLimits { threshold: 1 << 20, len: 128 },
            spike_millis: 0,
            tracks_latency: true,
            percentiles: vec![50.0, 99.0, 99.9],
            may_debug: Allowed::Nobody,
            save: SaveRule::DEFAULTS.into(),
            db_filename: "dump.rdb".into(),
            stop_writes_on_save_error: true,
            append: Append::default(),
            primary: None,
            repl_transport: Transport::Tcp,
            primary_user: String::new(),
            primary_password: None,
            serve_stale_data: true,
            replica_priority: 100,
            announced_host: String::new(),
            announced_port: 0,
            repl_timeout: 60,
            repl_ping_period: 10,
            repl_backlog_size: 10 << 20,
            repl_backlog_ttl: 3600,
            repl_sync_delay: 5,
            repl_sync_replicas: 0,
            repl_table_size: 16 << 20,
            min_replicas: 0,
            max_replica_lag: 10,
            cluster: Cluster::default(),
            databases: DATABASES,
            store: Tuning::default(),
            list_compress_depth: 0,
            dir: ".".into(),
            log_level: LogLevel::NOTICE,
            log_file: None,
            pid_file: None,
            metrics_port: 0,
            metrics_bind: vec![BindAddress { host: "127.0.0.1".into(), optional: false }],
            file: None,
            without_effect: Vec::new(),
            cores_are_automatic: false,
            rdma_is_automatic: false,
        }
    }
}

impl Config {
    /// Changes one setting. The items of a list are separated by spaces.
    ///
    /// # Errors
    ///
    /// If there is no such setting, or it does not take this value.
    pub fn set(&mut self, name: &str, value: &str) -> Result<&mut Self, ConfigError> {
        let setting = Setting::find(name.as_bytes()).ok_or_else(|| ConfigError::unknown(name))?;
        (setting.set)(self, value).map_err(|reason| {
            let shown = if settings::is_secret(name.as_bytes()) {
                String::new()
            } else {
                format!(" {value:?}")
            };
            ConfigError(format!("invalid value{shown} for {}: {reason}", setting.name))
        })?;
        Ok(self)
    }

    /// The value of a setting as `CONFIG GET` gives it, or `None` if there is no such setting.
    pub fn get(&self, name: &str) -> Option<String> {
        Setting::find(name.as_bytes()).map(|setting| (setting.get)(self))
    }

    /// A runtime builder with the settings that are the runtime's to apply: `io-threads`,
    /// `server-cpulist`, `poll-mode` and `rdma-completion-vector`.
    pub fn runtime(&self) -> Builder {
        let mut builder =
            Builder::new().poll_mode(self.poll_mode).completion_vector(self.completion_vector);
        if let Some(cores) = self.cores {
            builder = builder.cores(cores);
        }
        if !self.cpus.is_empty() {
            builder = builder.cpus(self.cpus.clone());
        }
        builder
    }

    pub(crate) fn rx_sizes(&self) -> RangeInclusive<usize> {
        self.rdma_rx_size.map_or(MIN_RX_SIZE..=4 << 20, |size| size..=size)
    }

    /// For the server's end of a connection over RDMA or shared memory.
    pub(crate) fn stream_options(&self) -> StreamOptions {
        let options = StreamOptions::new().rx_sizes(self.rx_sizes());
        let options = if self.trusts_rdma_clients { options.trusted() } else { options };
        self.traffic_class.into_iter().fold(options, StreamOptions::traffic_class)
    }

    pub(crate) fn busy_threshold(&self) -> Option<Duration> {
        (self.busy_millis > 0).then(|| Duration::from_millis(self.busy_millis))
    }

    #[inline]
    pub(crate) fn idle_limit(&self) -> Option<Duration> {
        (self.timeout > 0).then(|| Duration::from_secs(self.timeout))
    }

    /// A replica may always be as far behind as the backlog reaches, since that is kept anyway.
    #[inline]
    pub(crate) fn output_limit(&self, class: Class) -> OutputLimit {
        let limit = self.output_limits[class as usize];
        let least = if class == Class::Replica { self.repl_backlog_size } else { 0 };
        let raised = |bytes: usize| if bytes == 0 { 0 } else { bytes.max(least) };
        OutputLimit { hard: raised(limit.hard), soft: raised(limit.soft), ..limit }
    }

    pub(crate) fn log_limits(&self, log: Log) -> LogLimits {
        let limits = [self.slow_log, self.request_log, self.reply_log][log as usize];
        LogLimits { len: limits.len.min(MAX_LOG_LEN), ..limits }
    }

    /// The microseconds or bytes from which a command enters `log`, if any does.
    pub(crate) fn log_threshold(&self, log: Log) -> Option<u64> {
        let limits = self.log_limits(log);
        limits.threshold.try_into().ok().filter(|_| limits.len > 0)
    }

    pub(crate) fn spike_threshold(&self) -> Option<Duration> {
        (self.spike_millis > 0).then(|| Duration::from_millis(self.spike_millis))
    }

    /// Whether writes depend on how many replicas keep up.
    pub(crate) fn needs_replicas(&self) -> bool {
        self.min_replicas > 0 && self.max_replica_lag > 0 && self.primary.is_none()
    }

    /// The name and version by which the server introduces itself.
    pub(crate) fn product(&self) -> (&'static str, &'static str) {
        if self.poses_as_redis { ("Redis", REDIS_VERSION) } else { ("Valkey", VALKEY_VERSION) }
    }

    /// The limit that `maxmemory-clients` comes to.
    pub(crate) fn clients_memory(&self) -> Option<usize> {
        /// As in Valkey, so that there is always room for a client that can raise it.
        const LEAST: usize = 128 << 10;
        let bytes = match self.max_clients_memory {
            MemoryShare::Bytes(bytes) => bytes,
            MemoryShare::Percent(percent) => self.store.max_memory / 100 * percent,
        };
        (bytes > 0).then(|| bytes.max(LEAST))
    }

    /// A copy with all of `assignments` made.
    pub(crate) fn with(&self, assignments: &[Assignment]) -> Result<Self, Refused> {
        let mut config = self.clone();
        for Assignment { setting, value } in assignments {
            (setting.set)(&mut config, value).map_err(|reason| (setting.name, reason))?;
        }
        if config.dir != self.dir {
            config.leave(&self.dir).map_err(|error| ("dir", error.to_string()))?;
        }
        config.check_cluster()?;
        let most = config.most_clients();
        if config.max_clients > self.max_clients.max(most) {
            let reason =
                "The operating system is not able to handle the specified number of clients";
            return Err(("maxclients", format!("{reason}, try with {most}")));
        }
        Ok(config)
    }

    /// After `dir` has changed from `old`. Only the snapshot moves: other files stay where they are.
    fn leave(&mut self, old: &Path) -> io::Result<()> {
        if self.dir.as_os_str().is_empty() {
            return Err(io::Error::other("it is empty"));
        }
        self.dir = fs::canonicalize(old.join(&self.dir).join(""))?;
        let Self { unix_socket, shm_socket, acl_file, log_file, pid_file, tls, .. } = self;
        let paths = [unix_socket, shm_socket, acl_file, log_file, pid_file];
        for path in paths.into_iter().chain(tls.paths_mut()).flatten() {
            *path = old.join(&path);
        }
        if self.cluster.is_on {
            self.cluster.file = old.join(&self.cluster.file);
        }
        Ok(())
    }

    /// Fills in what depends on where the server starts, so that `CONFIG GET` tells the truth.
    pub(crate) fn settle(&mut self, runtime: &Handle) -> io::Result<()> {
        self.cores_are_automatic = self.cores.is_none();
        (self.cores, self.poll_mode) = (Some(runtime.cores()), runtime.poll_mode());
        if !self.rdma_bind.is_empty() {
            self.rdma_port.get_or_insert(self.port);
        }
        self.rdma_is_automatic = self.rdma_port.is_none();
        // The trailing slash makes it an error to name a file.
        self.dir = fs::canonicalize(self.dir.join("")).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot use {:?} as dir: {error}", self.dir))
        })?;
        Ok(())
    }

    /// A copy that asks for RDMA on TCP's port, at those of TCP's addresses that have a device.
    pub(crate) fn with_default_rdma(&self) -> Self {
        let optional = |address: &BindAddress| BindAddress { optional: true, ..address.clone() };
        let mut config = self.clone();
        config.rdma_port = Some(if self.bind.is_empty() { 0 } else { self.port });
        if self.bind != BindAddress::everywhere() {
            config.rdma_bind = self.bind.iter().map(optional).collect();
        }
        config
    }
}

/// A setting or a flag that was not accepted, and why.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl ConfigError {
    fn unknown(name: &str) -> Self {
        Self(format!("unknown setting {name:?}"))
    }
}
