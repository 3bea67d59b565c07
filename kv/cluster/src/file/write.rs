//! From the topology to text.

use std::fmt::{self, Display, Formatter, Write};

use crate::topology::{Key, ME, Topology};
use crate::wire::Flags;
use crate::{Audience, Health, Transfer};

/// The contents of `nodes.conf`.
pub(crate) fn write(topology: &Topology) -> String {
    let mut text = String::with_capacity(topology.len() * 200);
    for (key, _) in topology.iter().filter(|(_, node)| !node.in_handshake()) {
        let _ = writeln!(text, "{}", Line { topology, key, client: None });
    }
    let (current, vote) = (topology.current_epoch(), topology.last_vote());
    let _ = writeln!(text, "vars currentEpoch {current} lastVoteEpoch {vote}");
    text
}

/// One node's line, for a client or for the file.
pub(crate) struct Line<'a> {
    pub(crate) topology: &'a Topology,
    pub(crate) key: Key,
    pub(crate) client: Option<Audience>,
}

impl Display for Line<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { topology, key, .. } = *self;
        let node = &topology[key];
        write!(f, "{} ", node.id)?;
        self.address(f)?;
        self.flags(f)?;
        write!(
            f,
            " {} {} {} {} {}",
            node.primary().map_or("-", |primary| topology[primary].id.as_str()),
            node.contact.ping_sent.unwrap_or(0),
            node.contact.pong_received,
            topology[topology.lead(key)].epoch,
            if key == ME || node.link().is_some() { "connected" } else { "disconnected" },
        )?;
        if !node.slots.is_empty() {
            write!(f, " {}", node.slots)?;
        }
        if key == ME {
            for (slot, transfer) in topology.transfers() {
                let arrow =
                    if matches!(transfer, Transfer::MigratingTo(_)) { "->-" } else { "-<-" };
                write!(f, " [{slot}{arrow}{}]", topology[*transfer.partner()].id)?;
            }
        }
        Ok(())
    }
}

impl Line<'_> {
    fn address(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let node = &self.topology[self.key];
        let at = &node.endpoint;
        if let Some(client) = self.client {
            write!(f, "{}:{}@{}", at.ip_for(client), at.port_for(client), at.bus_port)?;
            return if at.hostname.is_empty() { Ok(()) } else { write!(f, ",{}", at.hostname) };
        }
        write!(f, "{}:{}@{},{}", at.ip, at.tcp_port, at.bus_port, at.hostname)?;
        field(f, "availability-zone", Some(&node.zone).filter(|zone| !zone.is_empty()))?;
        field(f, "client-tls-port", Some(at.client_tls_port).filter(|port| *port != 0))?;
        field(f, "client-tcp-port", Some(at.client_tcp_port).filter(|port| *port != 0))?;
        field(f, "client-ipv6", at.client_ipv6)?;
        field(f, "client-ipv4", at.client_ipv4)?;
        field(f, "tls-port", Some(at.tls_port))?;
        field(f, "nodename", Some(&node.nodename).filter(|name| !name.is_empty()))?;
        field(f, "shard-id", Some(node.shard))
    }

    fn flags(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let node = &self.topology[self.key];
        let all = [
            ("myself", self.key == ME),
            ("master", node.is_primary()),
            ("slave", node.is_replica()),
            ("fail?", node.health == Health::Suspected),
            ("fail", node.has_failed()),
            ("handshake", node.in_handshake()),
            ("noaddr", self.key != ME && !node.has_address()),
            ("nofailover", node.flags.has(Flags::NO_FAILOVER)),
        ];
        let mut set = all.iter().filter(|(_, set)| *set).map(|(name, _)| *name);
        write!(f, " {}", set.next().unwrap_or("noflags"))?;
        set.try_for_each(|name| write!(f, ",{name}"))
    }
}

fn field(f: &mut Formatter<'_>, name: &str, value: Option<impl Display>) -> fmt::Result {
    value.map_or(Ok(()), |value| write!(f, ",{name}={value}"))
}
