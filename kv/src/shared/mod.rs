//! What the cores of one server have in common. Floor 3: nothing here runs a command or does I/O.
//!
//! Each part has its own state and its own locks. [`Shared`] only gathers them: for commands, which
//! may report on any of them, and for the server, which hands each task the parts that it uses.
//!
//! Six parts take requests for a task on a higher floor: [`Saves`], [`AppendLog`], [`Role`], [`Node`],
//! [`Courier`] and [`Supervisor`].

mod access;
mod append_log;
mod channels;
mod client;
mod clients;
mod cluster;
mod command_log;
mod courier;
mod histogram;
mod mailbox;
mod monitors;
mod orders;
mod peer;
mod replication;
mod rules;
mod saves;
mod scripts;
mod spikes;
mod tracker;
mod traffic;

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use rdma_kv_cluster::Cluster;
use rdma_kv_store::{Store, random_id};

use self::access::{AccessLog, Uptake};
pub(crate) use self::access::{Incident, Reason, Renames, Warrant};
pub(crate) use self::append_log::{AppendLog, LogFailure, LogRecord, LogWaiter, Safety};
pub(crate) use self::channels::{Channels, Subscriptions, Topic};
pub(crate) use self::client::{Client, Status, TrackingStatus, Wait};
pub(crate) use self::clients::{Clients, Refusal, Registration};
pub(crate) use self::cluster::{Clock, Node, Settled, wipe};
pub(crate) use self::command_log::{CommandLog, LoggedCommand};
use self::courier::Courier;
pub(crate) use self::courier::{Commands, Parcel, Parcels, Receipt};
pub(crate) use self::monitors::Monitoring;
use self::monitors::Monitors;
use self::orders::Supervisor;
pub(crate) use self::orders::{Farewell, Order, Orders};
pub(crate) use self::peer::Peer;
pub(crate) use self::replication::{
    Failover, Handshake, LinkState, Phase, Replica, Replicas, Role, Stage,
};
pub(crate) use self::rules::{Pause, Rulebook, Rules};
pub(crate) use self::saves::{SaveRequest, SaveRequests, Saves};
use self::scripts::Scripts;
pub(crate) use self::scripts::{
    Invocation, KillError, Origin, Rejection, Routine, Tenure, Turn, compile_libraries, engine_of,
    instance_of,
};
pub(crate) use self::spikes::Series;
use self::spikes::Spikes;
pub(crate) use self::tracker::Tracker;
pub(crate) use self::traffic::{CoreTraffic, Traffic};
use crate::config::Config;

/// Commands on data never see this: they get only their locked part of the store.
pub(crate) struct Shared {
    pub(crate) store: Arc<Store>,
    pub(crate) rulebook: Arc<Rulebook>,
    pub(crate) clients: Arc<Clients>,
    pub(crate) channels: Arc<Channels>,
    pub(crate) scripts: Scripts,
    pub(crate) traffic: Arc<Traffic>,
    /// By [`Log`](crate::config::Log).
    pub(crate) command_logs: [Mutex<CommandLog>; 3],
    pub(crate) access_log: Mutex<AccessLog>,
    pub(crate) spikes: Spikes,
    pub(crate) courier: Courier,
    pub(crate) saves: Arc<Saves>,
    pub(crate) log: Arc<AppendLog>,
    pub(crate) replicas: Arc<Replicas>,
    pub(crate) role: Arc<Role>,
    /// `None` unless it is in cluster mode.
    pub(crate) node: Option<Arc<Node>>,
    pub(crate) supervisor: Supervisor,
    pub(crate) identity: Identity,
}

/// What tells one run of a server from the next.
pub(crate) struct Identity {
    pub(crate) started: Instant,
    /// Forty random hexadecimal digits, by which clients notice a restart.
    pub(crate) run_id: String,
}

impl Shared {
    /// For a server with so many cores and commands. The requests that it will make come with it.
    pub(crate) fn new(
        config: Config,
        renames: Renames,
        cluster: Option<(Cluster, Clock)>,
        cores: usize,
        commands: usize,
    ) -> (Self, Orders, SaveRequests, Parcels) {
        let channels = Arc::<Channels>::default();
        let store = Arc::new(Store::new(cores, cluster.is_some(), channels.clone()));
        let traffic = Arc::new(Traffic::new(cores, commands));
        let clients = Arc::new(Clients::new(cores, store.clone(), traffic.clone()));
        let ((supervisor, orders), (saves, save_requests)) = (Supervisor::new(), Saves::new());
        let ((courier, parcels), replicas) = (Courier::new(), Arc::<Replicas>::default());
        let log = Arc::new(AppendLog::new(store.clone()));
        let rulebook = Arc::new(Rulebook::new(
            config,
            renames,
            store.clone(),
            clients.clone(),
            replicas.clone(),
            log.clone(),
        ));
        let role = Arc::<Role>::default();
        let node = cluster.map(|it| Node::new(it, rulebook.clone(), store.clone(), role.clone()));
        let shared = Self {
            rulebook,
            store,
            clients,
            channels,
            scripts: Scripts::default(),
            traffic,
            command_logs: Default::default(),
            access_log: Mutex::default(),
            spikes: Spikes::default(),
            courier,
            saves: Arc::new(saves),
            log,
            replicas,
            role,
            node: node.map(Arc::new),
            supervisor,
            identity: Identity { started: Instant::now(), run_id: random_id() },
        };
        (shared, orders, save_requests, parcels)
    }
}
