//! Clients as lines of text.

use rdma_kv_protocol::resp::Version;

use super::filter::Filter;
use crate::buffer::Reply;
use crate::command::{Args, Result, Session};
use crate::config::Class;
use crate::shared::Client;

pub(super) fn info(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    session.publish(reply.version());
    reply.verbatim(*b"txt", line(session.client()).as_bytes());
    Ok(())
}

pub(super) fn list(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let clients = Filter::parse(args, session, false)?.select(session, reply.version());
    reply.verbatim(*b"txt", clients.iter().map(|it| line(it)).collect::<String>().as_bytes());
    Ok(())
}

pub(super) fn flags(client: &Client) -> String {
    let class = client.class();
    let (status, no_evict) = (*client.status.lock(), client.labels.lock().no_evict);
    let flags = [
        ('O', status.monitors),
        ('S', class == Class::Replica),
        ('M', class == Class::Primary),
        ('P', class == Class::Subscriber),
        ('x', status.queued.is_some()),
        ('b', client.is_blocked()),
        ('t', status.tracking.is_some()),
        ('R', status.tracking.is_some_and(|it| it.is_broken)),
        ('B', status.tracking.is_some_and(|it| it.is_broadcast)),
        ('U', client.peer.ip().is_none()),
        ('r', status.is_read_only),
        ('e', no_evict),
        ('T', status.no_touch),
        ('I', status.imports),
    ];
    let flags: String =
        flags.into_iter().filter_map(|(letter, set)| set.then_some(letter)).collect();
    if flags.is_empty() { "N".into() } else { flags }
}

pub(super) fn capabilities(client: &Client) -> String {
    if client.labels.lock().takes_redirects { "r" } else { "" }.into()
}

/// The fields for buffers that we do not have are 0.
pub(in crate::command) fn line(client: &Client) -> String {
    let (status, labels) = (*client.status.lock(), client.labels.lock().clone());
    let ([channels, patterns, shards], gauges) = (status.subscriptions, &client.gauges);
    let (queued, queued_bytes) =
        status.queued.map_or((-1, 0), |(count, bytes)| (count as i64, bytes));
    let output = gauges.output.get();
    let fields: [(&str, &dyn std::fmt::Display); 37] = [
        ("id", &client.id),
        ("addr", &client.peer.address()),
        ("laddr", &client.peer.local_address()),
        ("fd", &client.peer.fd),
        ("name", &labels.name),
        ("age", &client.created.elapsed().as_secs()),
        ("idle", &client.idle().as_secs()),
        ("flags", &flags(client)),
        ("capa", &capabilities(client)),
        ("db", &status.db),
        ("sub", &channels),
        ("psub", &patterns),
        ("ssub", &shards),
        ("multi", &queued),
        ("watch", &status.watches),
        ("qbuf", &gauges.input.get()),
        ("qbuf-free", &0),
        ("argv-mem", &0),
        ("multi-mem", &queued_bytes),
        ("rbs", &0),
        ("rbp", &0),
        ("obl", &0),
        ("oll", &client.unread_messages()),
        ("omem", &output),
        ("tot-mem", &gauges.memory.get()),
        ("events", &if output > 0 { "rw" } else { "r" }),
        ("cmd", &status.last_command.unwrap_or("NULL")),
        ("user", &client.user()),
        ("redir", &status.tracking.map_or(-1, |it| it.redirect)),
        ("resp", &if status.version == Version::Resp2 { 2 } else { 3 }),
        ("lib-name", &labels.library),
        ("lib-ver", &labels.version),
        ("tot-net-in", &gauges.received.get()),
        ("tot-net-out", &gauges.sent.get()),
        ("tot-cmds", &status.commands),
        ("transport", &client.peer.transport_name().to_ascii_lowercase()),
        ("core", &client.core),
    ];
    fields.map(|(name, value)| format!("{name}={value}")).join(" ") + "\n"
}
