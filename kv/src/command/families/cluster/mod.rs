//! `CLUSTER`, and the other commands that only a node of a cluster has.

mod change;
mod debug;
mod keys;
mod moves;
mod scan;
mod views;

use futures::FutureExt;
use rdma_kv_cluster::{NodeId, Refusal, Slot};
use rdma_kv_protocol::resp::parse_integer;

pub(in crate::command) use self::change::settle;
pub(super) use self::debug::debug;
pub(in crate::command) use self::moves::obey;
use super::introspection::help;
use crate::buffer::Reply;
use crate::command::Flag::{
    self, Admin, Clustered, Fast, Loading, MayReplicate, NoAsyncLoading, NoScript, ReadOnly, Stale,
    Write,
};
use crate::command::{
    Args, Command, Error, Family, Keys, Reach, Result, Run, Session, SessionHandler, routing,
};
use crate::shared::Node;

/// The row of a subcommand that changes the node. Its handler is an `async fn`.
macro_rules! change {
    ($name:literal, $arity:literal, $handler:path) => {
        change!($name, $arity, CHANGE, $handler)
    };
    ($name:literal, $arity:literal, $flags:expr, $handler:path) => {
        Command::new(
            $name,
            $arity,
            $flags,
            Run::Exclusive(Keys::NONE, |unit, args, reply| {
                $handler(unit, args, reply).boxed_local()
            }),
        )
    };
}

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "cluster", category: None, commands: &[
    Command::new("asking", 1, &[Fast, Clustered], Run::Session(asking)).categories(&["connection"])
        .summary("Lets the next command, or transaction, use a slot that is arriving."),
    change!("clusterscan", -2, &[ReadOnly, Clustered], scan::clusterscan)
        .naming(Keys::one(&["not_key"])).categories(&["keyspace", "read"])
        .summary("Names the keys of the whole cluster, a few at a time."),
    Command::new("cluster", -2, &[], Run::Container).summary("Works on the cluster.").subcommands(&[
        view("cluster|info", views::info).summary("Reports on the state of the cluster."),
        view("cluster|nodes", views::nodes).summary("Describes each node, in a line."),
        view("cluster|slots", views::slots).summary("Tells which nodes have each range of slots."),
        view("cluster|shards", views::shards).summary("Tells the slots and the nodes of each shard."),
        view("cluster|myid", views::my_id).summary("Names this node."),
        view("cluster|myshardid", views::my_shard_id).summary("Names this node's shard."),
        Command::new("cluster|links", 2, INSPECT, Run::Session(views::links))
            .summary("Describes the links of the bus."),
        Command::new("cluster|replicas", 3, OVERSEE, Run::Session(views::replicas))
            .summary("Describes the replicas of a node."),
        Command::new("cluster|slaves", 3, OVERSEE, Run::Session(views::replicas))
            .summary("Another name for CLUSTER REPLICAS."),
        Command::new("cluster|count-failure-reports", 3, OVERSEE, Run::Session(views::reports))
            .summary("Counts the primaries that cannot reach a node."),
        Command::new("cluster|getslotmigrations", 2, CHANGE, Run::Session(views::migrations))
            .summary("Lists the atomic slot migrations, of which this server never has any."),

        Command::new("cluster|keyslot", 3, &[Stale], Run::Session(keys::keyslot))
            .summary("Tells the slot of a key."),
        Command::new("cluster|countkeysinslot", 3, INSPECT, Run::Keyspace(keys::count))
            .summary("Counts the keys of a slot."),
        Command::new("cluster|getkeysinslot", 4, INSPECT, Run::Keyspace(keys::list))
            .summary("Names some keys of a slot."),
        Command::new("cluster|flushslot", -3, &[Write, Admin, NoAsyncLoading, Clustered], Run::Keyspace(keys::flush))
            .categories(&["keyspace"]).reaching(Reach::EveryDatabase)
            .summary("Removes the keys of a slot."),
        change!("cluster|slot-stats", -4, VIEW, keys::stats)
            .summary("Tells how many keys this shard's slots have, and what they have cost."),

        change!("cluster|meet", -4, change::meet).summary("Introduces this node to another."),
        change!("cluster|forget", 3, change::forget).summary("Removes a node from the cluster."),
        change!("cluster|replicate", -3, change::replicate)
            .summary("Makes this node a replica of another, or with NO ONE an empty primary."),
        change!("cluster|addslots", -3, change::assign).summary("Takes some free slots."),
        change!("cluster|addslotsrange", -4, change::assign).summary("Takes ranges of free slots."),
        change!("cluster|delslots", -3, change::assign).summary("Forgets who has some slots."),
        change!("cluster|delslotsrange", -4, change::assign)
            .summary("Forgets who has ranges of slots."),
        change!("cluster|flushslots", 2, change::flush_slots)
            .summary("Gives up every slot, if there are no keys."),
        change!("cluster|setslot", -4, &[Admin, Stale, NoAsyncLoading, MayReplicate, Clustered], moves::set_slot)
            .summary("Starts, ends or abandons the move of a slot."),
        change!("cluster|failover", -2, change::failover)
            .summary("Has this replica take over from its primary."),
        change!("cluster|reset", -2, &[Admin, NoScript, Stale, Clustered], change::reset)
            .summary("Forgets all other nodes and all slots."),
        change!("cluster|bumpepoch", 2, change::bump_epoch)
            .summary("Gives this node the highest epoch."),
        change!("cluster|set-config-epoch", 3, change::set_epoch)
            .summary("Sets the epoch of a new node."),
        change!("cluster|saveconfig", 2, change::save).summary("Writes the node's file."),
        help("cluster|help"),
    ]),
]};

const VIEW: &[Flag] = &[Loading, Stale, Clustered];
const INSPECT: &[Flag] = &[Stale, Clustered];
const OVERSEE: &[Flag] = &[Admin, Stale, Clustered];
const CHANGE: &[Flag] = &[Admin, Stale, NoAsyncLoading, Clustered];

const fn view(name: &'static str, handler: SessionHandler) -> Command {
    Command::new(name, 2, VIEW, Run::Session(handler))
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::text(format!("ERR {refusal}"))
    }
}

fn asking(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    session.choices.is_asking = true;
    reply.ok();
    Ok(())
}

/// Gives a published message to the other nodes, if there are any. Returns whether the publisher
/// should wait for the bus.
pub(super) fn pass_on(
    channel: &[u8],
    message: &[u8],
    is_sharded: bool,
    session: &Session,
) -> Result<bool> {
    // The bus starts once the data has been loaded.
    let Some(node) = session.server.node.as_ref().filter(|_| !session.rules.loading) else {
        return Ok(false);
    };
    if let Some(reason) = session.rules.is_cut_off.then(|| node.obstacle()).flatten() {
        return Err(Error::text(format!("CLUSTERDOWN {reason}")));
    }
    Ok(node.publish(channel, message, is_sharded)?)
}

fn node(session: &Session) -> Result<&Node> {
    session.server.node.as_deref().ok_or(routing::DISABLED)
}

pub(super) fn node_id(text: &[u8]) -> Result<NodeId> {
    NodeId::parse(text).ok_or_else(|| Error::quoting("ERR Unknown node ", text, ""))
}

fn to_slot(number: i64) -> Option<Slot> {
    Slot::new(number.try_into().ok()?)
}

fn slot(text: &[u8]) -> Result<Slot> {
    parse_integer(text).and_then(to_slot).ok_or(Error::Fixed("ERR Invalid or out of range slot"))
}
