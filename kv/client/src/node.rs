//! The primaries of a cluster, for commands that concern a node and not a key.

use std::ops::RangeInclusive;

use futures::future::try_join_all;
use rdma_kv_protocol::internal::slot_of;

use super::calls::Submission;
use super::client::Reach;
use super::cluster::Address;
use super::convert::convert;
use super::options::Target;
use super::shareable::check_shareable;
use super::{Client, Command, Error, FromValue, Options, Result, SendClient, ToArg, Value};

/// A primary of a cluster, or the one server of a client that has no cluster.
#[derive(Clone, Debug)]
pub struct Node {
    /// `None` outside a cluster.
    pub(super) address: Option<Address>,
    pub(super) name: String,
    pub(super) slots: Vec<RangeInclusive<u16>>,
    pub(super) reached: Option<Options>,
}

impl Node {
    /// The `HOST:PORT` by which its cluster names it. Outside a cluster, this is its URL.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How the client has really reached it, or `None` if it could not. They display as a URL, which
    /// shows the transport, and they lead a [`Connection`](super::Connection) to this node alone.
    pub fn options(&self) -> Option<&Options> {
        self.reached.as_ref()
    }

    /// Its slots, in order. Outside a cluster there are none.
    pub fn slots(&self) -> &[RangeInclusive<u16>] {
        &self.slots
    }

    /// Whether `key` belongs on it.
    pub fn serves(&self, key: impl ToArg) -> bool {
        let slot = key.with_bytes(slot_of);
        self.address.is_none() || self.slots.iter().any(|range| range.contains(&slot))
    }
}

impl Client {
    /// Asks the cluster for its primaries, in the order of their first slots, and connects to each.
    /// Without a cluster, the result is the one server.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe.
    pub async fn primaries(&self) -> Result<Vec<Node>> {
        match self.reach() {
            Reach::Cluster(cluster) => cluster.primaries().await,
            Reach::Server(_) => {
                let (name, reached) = (self.options().to_string(), Some(self.options().clone()));
                Ok(vec![Node { address: None, name, slots: Vec::new(), reached }])
            }
        }
    }

    /// As [`call`](Self::call), on that node and no other: a redirect is returned as an error.
    ///
    /// # Cancel safety
    ///
    /// As for [`call`](Self::call).
    pub async fn call_on<T: FromValue>(&self, node: &Node, command: Command) -> Result<T> {
        check_shareable(&command)?;
        let link = match (self.reach(), &node.address) {
            (Reach::Cluster(cluster), Some(address)) => cluster.link_to(address)?,
            (Reach::Server(link), None) if node.name == self.options().to_string() => link.clone(),
            _ => return Err(Error::Invalid(format!("{} is no node of this client", node.name))),
        };
        convert(link.submit(Submission::One(command)).await?)
    }
}

impl SendClient {
    /// As [`Client::primaries`]. If its connections to a node differ, that shows the one over TCP.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe.
    pub async fn primaries(&self) -> Result<Vec<Node>> {
        let ask = |client: Client| async move { client.primaries().await };
        let mut views = try_join_all(self.lanes().iter().map(|lane| lane.run(ask))).await?;
        let mut nodes = views.remove(0);
        let is_on_tcp =
            |it: &Node| it.options().is_some_and(|it| matches!(it.target, Target::Tcp(..)));
        for other in views.into_iter().flatten().filter(is_on_tcp) {
            if let Some(node) = nodes.iter_mut().find(|node| node.name == other.name) {
                node.reached = other.reached;
            }
        }
        Ok(nodes)
    }

    /// As [`Client::call_on`].
    ///
    /// # Cancel safety
    ///
    /// As for [`call`](Self::call).
    pub async fn call_on<T: FromValue>(&self, node: &Node, command: Command) -> Result<T> {
        let node = node.clone();
        let call = async move |client: Client| client.call_on::<Value>(&node, command).await;
        convert(self.lanes()[0].run(call).await?)
    }
}
