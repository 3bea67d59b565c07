//! Putting the cluster's decisions in force: who serves each slot, and whom this node follows.

use std::pin::pin;
use std::time::{Duration, Instant};

use futures::future::{Either, select};
use rdma_kv_cluster::Slot;
use rdma_kv_runtime::time::sleep;
use rdma_kv_store::{DbIndex, Exclusive, StripeSet};

use crate::config::Primary;
use crate::shared::{Node, Shared, wipe};

/// How often it looks whether `DEBUG RELOAD` has ended.
const RELOAD_POLL: Duration = Duration::from_millis(10);

/// Waits until no script is running by the old rules. `None` if a command has lent its gate.
async fn close_gate<'a>(server: &'a Shared, node: &Node) -> Option<Exclusive<'a>> {
    let mut closing = pin!(server.store.gate.close());
    while !node.is_gate_lent() {
        if let Either::Left((gate, _)) = select(&mut closing, pin!(node.summons.notified())).await {
            return Some(gate);
        }
    }
    None
}

pub(super) async fn reroute(server: &Shared, node: &Node) {
    let _gate = close_gate(server, node).await;
    let routes = node.with(|machine, _| machine.routes());
    node.usage.reset(Slot::all().filter(|&slot| !routes.shard_slots().contains(slot)));
    server.rulebook.amend(|rules| rules.routes = Some(routes));
}

pub(super) async fn follow(server: &Shared, node: &Node, new: Option<rdma_kv_cluster::Primary>) {
    let _gate = loop {
        let gate = close_gate(server, node).await;
        // A reload would put the old data in place of the new primary's.
        if gate.is_none() || !server.rulebook.rules().is_reloading {
            break gate;
        }
        drop(gate);
        sleep(RELOAD_POLL).await;
    };
    let rules = server.rulebook.rules();
    let changes_shard = new.as_ref().is_some_and(|it| it.other_shard);
    let primary = new.map(|it| Primary {
        port: if rules.config.tls.replication { it.tls_port } else { it.tcp_port },
        host: it.ip,
    });
    if primary == rules.config.primary && !changes_shard {
        return;
    }
    // Since when its data has been falling behind, which decides whether it may take over.
    let down_since = match rules.config.primary {
        _ if changes_shard || rules.loading => None,
        Some(_) if !rules.link_is_up => server.role.link.lock().down_since,
        _ => Some(Instant::now()),
    };
    if changes_shard {
        server.rulebook.amend(|rules| rules.purging = None);
        server.store.journal.disown();
    }
    server.set_primary(primary);
    server.role.link.lock().down_since = down_since;
}

/// Returns `false` if a command has the gate, and so has to do it.
pub(super) async fn flush(server: &Shared, node: &Node) -> bool {
    let Some(gate) = close_gate(server, node).await else { return false };
    let tuning = server.rulebook.rules().config.store;
    let mut db = server.store.open_exclusive(&tuning, DbIndex::default(), &gate);
    db.lock(&StripeSet::ALL).expect("the gate is ours");
    wipe(&mut db);
    server.saves.outdate();
    true
}

/// Returns `false` if a command has the gate, whose own writes may have yet to reach the journal.
pub(super) async fn pause(server: &Shared, node: &Node) -> bool {
    let Some(_gate) = close_gate(server, node).await else { return false };
    server.rulebook.amend(|rules| rules.is_yielding = true);
    let offset = server.store.journal.offset();
    node.with(|machine, now| machine.paused(offset, now));
    true
}
