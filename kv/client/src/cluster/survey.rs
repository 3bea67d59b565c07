//! Asking the cluster for its map, and remembering whom to ask.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use rdma_kv_runtime::time::timeout;

use super::dial::in_time;
use super::keys::KeyTable;
use super::map::{Map, malformed};
use super::{Address, MAX_NODES};
use crate::convert::convert;
use crate::{Command, Connection, Error, Options, Result, Value};

/// The most nodes that one survey asks, besides the seed.
const MAX_ASKED: usize = 8;

/// How long a node may take before the next one is asked too.
const STAGGER: Duration = Duration::from_millis(250);

/// What has been learned through some [`Options`] or their clones, so that a new client finds the
/// cluster even when its seed has died.
#[derive(Clone, Default)]
pub(crate) struct Memory(Arc<Mutex<Known>>);

#[derive(Default)]
pub(super) struct Known {
    pub(super) nodes: Vec<Address>,
    pub(super) seed_id: Option<Bytes>,
    /// What the cluster calls the seed.
    pub(super) seed: Option<Address>,
    pub(super) keys: Option<Arc<KeyTable>>,
}

impl Memory {
    pub(super) fn lock(&self) -> MutexGuard<'_, Known> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Adds a node that has been reached.
    pub(super) fn note(&self, node: &Address) {
        let nodes = &mut self.lock().nodes;
        if nodes.len() < MAX_NODES && !nodes.contains(node) {
            nodes.push(node.clone());
        }
    }

    fn learn(&self, map: &Map) {
        let known = &mut *self.lock();
        known.nodes = map.nodes().to_vec();
        if let Some(seed) = known.seed_id.as_ref().and_then(|id| map.find(id)) {
            known.seed = Some(seed.clone());
        }
    }
}

/// It is no setting.
impl PartialEq for Memory {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// Learns the map over a connection to where `seed` leads, and which of its nodes that is.
pub(super) async fn ask_seed(seed: &Options, connection: &mut Connection) -> Result<Map> {
    let id = id_of(connection).await?;
    seed.memory.lock().seed_id = id;
    let map = Map::parse(connection.call(slots()).await?, seed.host())?;
    seed.memory.learn(&map);
    Ok(map)
}

/// The map of whichever node answers first, and that node. Each is asked over a new connection, since
/// the client's own may be held up by a blocking command, or lead to the one node that is out of date.
pub(super) async fn survey(seed: &Options) -> Result<(Map, Address)> {
    let mut nodes = seed.memory.lock().nodes.clone();
    let knows_nodes = !nodes.is_empty();
    // So that no node is asked by every client, or always first.
    let shuffler = RandomState::new();
    nodes.sort_by_cached_key(|node| shuffler.hash_one(node));
    let mut nodes = nodes.into_iter().take(MAX_ASKED).chain([Address::of_seed(seed)]);

    let ask = async |node: Address| {
        let options = node.options(seed);
        let reply = async { Connection::connect(&options).await?.call(slots()).await };
        let map = Map::parse(in_time(&options, reply).await?, &node.host)?;
        // Such is the view of a node that has been taken out of the cluster.
        if knows_nodes && map.nodes().is_empty() {
            return Err(malformed("has no nodes"));
        }
        Ok((map, node))
    };
    let mut attempts = FuturesUnordered::new();
    loop {
        attempts.extend(nodes.next().map(ask));
        match timeout(STAGGER, attempts.next()).await {
            Ok(Some(Ok((map, node)))) => {
                seed.memory.learn(&map);
                return Ok((map, node));
            }
            Ok(Some(Err(error))) if attempts.is_empty() && nodes.size_hint().0 == 0 => {
                return Err(error);
            }
            _ => {}
        }
    }
}

/// `None` if the node does not tell.
pub(super) async fn id_of(connection: &mut Connection) -> Result<Option<Bytes>> {
    let reply = optional(connection, Command::new("CLUSTER").arg("MYID")).await?;
    Ok(convert::<Bytes>(reply).ok().map(|id| Bytes::copy_from_slice(&id)))
}

/// Runs a command that the user may have no right to. Its reply is then null.
pub(super) async fn optional(connection: &mut Connection, command: Command) -> Result<Value> {
    match connection.call(command).await {
        Err(Error::Server(_)) => Ok(Value::Null),
        outcome => outcome,
    }
}

fn slots() -> Command {
    Command::new("CLUSTER").arg("SLOTS")
}
