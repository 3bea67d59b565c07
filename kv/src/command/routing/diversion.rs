//! Why a command does not run on this node, in the words that a cluster's clients act on.

use std::borrow::Cow;

use rdma_kv_cluster::{Audience, Endpoint, Owner, Slot};

use crate::command::Error;
use crate::config::Naming;
use crate::shared::{Client, Rules};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::command) enum Diversion {
    /// The slot is another node's.
    Moved(Slot),
    /// The slot is leaving, and the keys have left or never were here.
    Ask(Slot),
    /// Some of the keys may be on either node.
    Unstable,
    CrossSlot,
    Unassigned,
    Down,
    DownForWrites,
}

impl Diversion {
    /// For `client`, by the `rules` that it follows from.
    #[cold]
    pub(in crate::command) fn word(self, rules: &Rules, client: &Client) -> Error {
        let redirect = |code, slot, node: Option<&Endpoint>| {
            let (node, audience) = (node?, client.peer.audience());
            let host = host_of(node, rules.config.cluster.naming, audience).unwrap_or_default();
            Some(format!("{code} {slot} {host}:{}", node.port_for(audience)))
        };
        let routes = rules.routes.as_deref();
        let text = match self {
            Self::Moved(slot) => match routes.map(|routes| routes.owner(slot)) {
                Some(Owner::MyPrimary(node) | Owner::Other(node)) => {
                    redirect("MOVED", slot, Some(node))
                }
                _ => None,
            },
            Self::Ask(slot) => {
                let transfer = routes.and_then(|routes| routes.transfer(slot));
                redirect("ASK", slot, transfer.map(|it| *it.partner()))
            }
            Self::Unstable => {
                Some("TRYAGAIN Multiple keys request during rehashing of slot".into())
            }
            Self::CrossSlot => Some("CROSSSLOT Keys in request don't hash to the same slot".into()),
            Self::Down => Some("CLUSTERDOWN The cluster is down".into()),
            Self::DownForWrites => {
                Some("CLUSTERDOWN The cluster is down and only accepts read commands".into())
            }
            Self::Unassigned => None,
        };
        let text = text.unwrap_or_else(|| "CLUSTERDOWN Hash slot not served".into());
        Error::Diverted(text.into_bytes().into())
    }

    /// For a script, which cannot follow a redirect to run its `command`.
    #[cold]
    pub(in crate::command) fn word_for_script(self, command: &str) -> Error {
        Error::text(match self {
            Self::Down => {
                format!("ERR Can not execute a command '{command}' while the cluster is down")
            }
            Self::DownForWrites => format!(
                "ERR Can not execute a write command '{command}' while the cluster is down and readonly"
            ),
            _ => "ERR Attempted to access a non local key in a cluster node".into(),
        })
    }
}

/// The host that a client is told for `node`, or `None` if it is to use the one that it knows.
pub(in crate::command) fn host_of(
    node: &Endpoint,
    naming: Naming,
    audience: Audience,
) -> Option<Cow<'_, str>> {
    match naming {
        Naming::Ip => Some(node.ip_for(audience)),
        Naming::Hostname if node.hostname.is_empty() => Some("?".into()),
        Naming::Hostname => Some(node.hostname.as_str().into()),
        Naming::Nothing => None,
    }
}
