//! What the node knows of its cluster.

use std::sync::atomic::Ordering::Relaxed;

use futures::FutureExt;
use rdma_kv_cluster::{Audience, Cluster, Direction, Health, NodeView};

use super::{node, node_id};
use crate::buffer::Reply;
use crate::command::routing::host_of;
use crate::command::{Args, Outcome, Result, Session, Stop};
use crate::config::Naming;

/// Hands `work` the state machine, and how the client is connected.
fn look<R>(session: &Session, work: impl FnOnce(&Cluster, Audience) -> R) -> Result<R> {
    Ok(node(session)?.with(|machine, _| work(machine, session.client().peer.audience())))
}

/// Likewise, but what `work` writes is sent only once it is in force. So a client that is told of a
/// new owner is not sent back to the old one.
fn show(
    session: &mut Session,
    reply: &mut Reply,
    work: impl FnOnce(&Cluster, Audience, &mut Reply),
) -> Result {
    // The bus has yet to start, or may be waiting for the gate.
    if session.rules.loading || session.flow.holds_gate {
        return look(session, |machine, client| work(machine, client, reply));
    }
    let mut written = Reply::new(reply.version());
    look(session, |machine, client| work(machine, client, &mut written))?;
    let settled = node(session)?.settle(false);
    session.flow.stop = Some(Stop::Wait(settled.map(|_| Outcome::Written(written)).boxed_local()));
    Ok(())
}

pub(super) fn info(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let info = node(session)?.info();
    show(session, reply, |_, _, reply| reply.verbatim(*b"txt", info.as_bytes()))
}

pub(super) fn nodes(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    show(session, reply, |machine, client, reply| {
        reply.verbatim(*b"txt", machine.nodes_text(client).as_bytes())
    })
}

pub(super) fn my_id(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    look(session, |machine, _| reply.text(machine.my_id().as_str()))
}

pub(super) fn my_shard_id(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    look(session, |machine, _| reply.text(machine.my_shard_id().as_str()))
}

pub(super) fn replicas(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let id = node_id(&args[2])?;
    let lines = look(session, |machine, client| machine.replica_lines(id, client))??;
    reply.array(lines.len());
    lines.iter().for_each(|line| reply.text(line));
    Ok(())
}

pub(super) fn reports(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let id = node_id(&args[2])?;
    reply.count(look(session, |machine, _| machine.count_failure_reports(id))??);
    Ok(())
}

pub(super) fn migrations(_: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.array(0);
    Ok(())
}

pub(super) fn links(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let links = look(session, |machine, _| machine.links())?;
    let backlogs = node(session)?.backlogs.lock();
    reply.array(links.len());
    for link in links {
        let backlog = backlogs.get(&link.link).map_or(0, |bytes| bytes.load(Relaxed));
        reply.map(6);
        reply.field("direction").text(if link.direction == Direction::To { "to" } else { "from" });
        reply.field("node").text(link.node.as_str());
        reply.field("create-time").integer(link.created.cast_signed());
        reply.field("events").text(if backlog > 0 { "rw" } else { "r" });
        reply.field("send-buffer-allocated").count(backlog);
        reply.field("send-buffer-used").count(backlog);
    }
    Ok(())
}

pub(super) fn slots(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let naming = session.rules.config.cluster.naming;
    show(session, reply, |machine, client, reply| {
        let ranges = machine.slot_ranges();
        reply.array(ranges.len());
        for (range, owner) in ranges {
            let is_useful =
                |it: &NodeView<'_>| it.health() != Health::Failed && it.repl_offset() > 0;
            let nodes =
                Vec::from_iter([owner].into_iter().chain(owner.replicas().filter(is_useful)));
            reply.array(2 + nodes.len());
            reply.count(range.start().index());
            reply.count(range.end().index());
            nodes.into_iter().for_each(|node| write_address(node, naming, client, reply));
        }
    })
}

fn write_address(node: NodeView<'_>, naming: Naming, client: Audience, reply: &mut Reply) {
    let (endpoint, zone) = (node.endpoint(), node.availability_zone());
    reply.array(4);
    reply.optional(host_of(endpoint, naming, client).as_deref().map(str::as_bytes));
    reply.integer(endpoint.port_for(client).into());
    reply.text(node.id().as_str());
    let (ip, hostname) = (endpoint.ip_for(client), &*endpoint.hostname);
    let others = [
        ("ip", &*ip, naming != Naming::Ip),
        ("hostname", hostname, naming != Naming::Hostname && !hostname.is_empty()),
        ("availability-zone", zone, !zone.is_empty()),
    ];
    let others = others.iter().filter(|it| it.2);
    reply.map(others.clone().count());
    others.for_each(|(name, value, _)| reply.field(name).text(value));
}

pub(super) fn shards(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let naming = session.rules.config.cluster.naming;
    show(session, reply, |machine, client, reply| {
        let shards = machine.shards();
        reply.array(shards.len());
        for shard in shards {
            let bounds =
                Vec::from_iter(shard.slots.ranges().flat_map(|it| [*it.start(), *it.end()]));
            reply.map(3);
            reply.field("slots").array(bounds.len());
            bounds.into_iter().for_each(|slot| reply.count(slot.index()));
            reply.field("nodes").array(shard.nodes.len());
            shard.nodes.into_iter().for_each(|node| write_member(node, naming, client, reply));
            reply.field("id").text(shard.id.as_str());
        }
    })
}

fn write_member(node: NodeView<'_>, naming: Naming, client: Audience, reply: &mut Reply) {
    let (endpoint, zone) = (node.endpoint(), node.availability_zone());
    let ports = [("port", false, endpoint.tcp_port), ("tls-port", true, endpoint.tls_port)];
    let ports = ports.iter().filter(|it| it.2 != 0);
    let texts = [&*endpoint.hostname, zone].iter().filter(|it| !it.is_empty()).count();
    reply.map(6 + ports.clone().count() + texts);
    reply.field("id").text(node.id().as_str());
    for &(name, tls, _) in ports {
        reply.field(name).integer(endpoint.port_for(Audience { tls, ..client }).into());
    }
    reply.field("ip").text(&endpoint.ip_for(client));
    reply.field("endpoint").text(&host_of(endpoint, naming, client).unwrap_or_default());
    if !endpoint.hostname.is_empty() {
        reply.field("hostname").text(&endpoint.hostname);
    }
    reply.field("role").text(if node.is_replica() { "replica" } else { "master" });
    reply.field("replication-offset").integer(node.repl_offset().cast_signed());
    reply.field("health").text(node.health_text());
    if !zone.is_empty() {
        reply.field("availability-zone").text(zone);
    }
}
