//! Finding out who is at the other end of a link, and where each node is.
//!
//! A node joins the table in one of two ways: a member gossips about it, or a handshake with its
//! address, which `MEET` starts on both sides, brings its name.

use std::net::IpAddr;

use super::Cluster;
use super::links::Link;
use crate::limits::MAX_HANDSHAKES;
use crate::topology::{Key, ME, Node};
use crate::wire::{Header, Heartbeat, Kind, Ports};
use crate::{Endpoint, Millis, NodeId, Refusal};

impl Cluster {
    /// `CLUSTER MEET`. `port` is the TLS port if the bus uses TLS.
    pub fn meet(
        &mut self,
        ip: IpAddr,
        port: u16,
        bus_port: u16,
        now: Millis,
    ) -> Result<(), Refusal> {
        self.advance(now);
        let ports = Ports { main: port, other: 0, bus: bus_port };
        let key = self.start_handshake(&ip.to_canonical().to_string(), ports)?;
        self.topology.contact(key).must_meet = true;
        Ok(())
    }

    /// The handshake with this address, which may be under way already.
    fn start_handshake(&mut self, ip: &str, ports: Ports) -> Result<Key, Refusal> {
        let mut under_way = 0;
        for (key, node) in self.topology.others().filter(|(_, node)| node.in_handshake()) {
            if node.endpoint.ip == ip && node.endpoint.bus_port == ports.bus {
                return Ok(key);
            }
            under_way += 1;
        }
        if under_way >= MAX_HANDSHAKES {
            return Err(Refusal::TooManyNodes);
        }
        let id = NodeId::random(&mut self.rng);
        let mut node = Node::new(id, id, self.moved(&Endpoint::default(), ip, ports), self.now);
        node.contact.handshake = Some(self.now);
        self.topology.insert(node).ok_or(Refusal::TooManyNodes)
    }

    /// The member that sent a message, unless it is a stranger or the link has to be closed.
    pub(super) fn identify(&mut self, link: Link, header: &Header<'_>, kind: Kind) -> Option<Key> {
        let Some(key) = link.node else {
            let sender = self.peer(header.sender)?;
            self.attach(link.id, sender);
            return Some(sender);
        };
        let (node, dialed) = (&self.topology[key], link.dialed().is_some());
        if node.in_handshake() {
            return match dialed && kind == Kind::PONG {
                true => self.finish_handshake(key, header),
                false => self.peer(header.sender),
            };
        }
        if node.id == header.sender {
            return Some(key);
        }
        self.close(link.id);
        if dialed {
            self.lose_address(key, header.sender);
        }
        None
    }

    /// A light header names no sender, so the link must have a member already.
    pub(super) fn identify_light(&mut self, link: Link) -> Option<Key> {
        let sender = link.node.filter(|key| !self.topology[*key].in_handshake());
        if sender.is_none() {
            self.close(link.id);
        }
        sender
    }

    /// The member with this name, which may be this node.
    pub(super) fn member(&self, id: NodeId) -> Option<Key> {
        self.topology.find(id).filter(|key| !self.topology[*key].in_handshake())
    }

    /// The member with this name, unless it is this node.
    pub(super) fn peer(&self, id: NodeId) -> Option<Key> {
        self.member(id).filter(|key| *key != ME)
    }

    fn finish_handshake(&mut self, key: Key, header: &Header<'_>) -> Option<Key> {
        let at = self.topology[key].endpoint.clone();
        if self.topology.find(header.sender).is_some() {
            if let Some(known) = self.peer(header.sender) {
                self.relocate(
                    known,
                    if header.ip.is_empty() { &at.ip } else { header.ip },
                    header.ports,
                );
            }
            self.remove_node(key);
            return None;
        }
        tracing::info!("met node {} at {}:{}", header.sender, at.ip, at.bus_port);
        self.topology.contact(key).handshake = None;
        self.topology.rename(key, header.sender);
        self.topology.set_shard(key, header.sender);
        let ports = Ports { bus: at.bus_port, ..header.ports };
        self.topology.set_endpoint(key, self.moved(&at, &at.ip, ports));
        Some(key)
    }

    /// Another node answers at a member's address, so the member is not there any more.
    fn lose_address(&mut self, key: Key, successor: NodeId) {
        let node = &self.topology[key];
        tracing::warn!("node {successor} answers at the address of node {}", node.id);
        self.topology.set_endpoint(key, self.moved(&node.endpoint, "", Ports::default()));
        if !self.topology[key].has_failed() {
            self.declare_failed(key);
        }
    }

    /// Answers a node that is not a member. Only its `MEET` is believed.
    pub(super) fn greet_stranger(
        &mut self,
        link: Link,
        kind: Kind,
        header: &Header<'_>,
        beat: &Heartbeat<'_>,
    ) {
        if kind == Kind::PONG {
            return;
        }
        self.learn_own_ip(link, kind);
        if kind == Kind::MEET
            && header.sender != self.topology[ME].id
            && let (None, Some(ip)) = (link.node, address_of(link, header))
        {
            match self.start_handshake(&ip, header.ports) {
                Ok(key) => self.attach(link.id, key),
                Err(refusal) => {
                    tracing::warn!("cannot meet node {}: {refusal}", header.sender);
                    return self.close(link.id);
                }
            }
            self.read_gossip(None, &beat.gossip);
        }
        self.send_heartbeat(link.id, Kind::PONG, None);
    }

    /// A member's `PING` or `MEET` tells where both ends are.
    pub(super) fn on_greeting(&mut self, link: Link, sender: Key, kind: Kind, header: &Header<'_>) {
        self.learn_own_ip(link, kind);
        let Some(ip) = address_of(link, header) else { return };
        self.relocate(sender, &ip, header.ports);
        // It misses a link from this node. So the one that seems to be there is not, or is not
        // known to be this node's.
        let outbound = self.topology[sender].contact.outbound;
        if kind == Kind::MEET
            && outbound
                .is_some_and(|out| self.since(out.created) > self.settings.handshake_timeout())
        {
            self.close_outbound(sender);
        }
    }

    fn learn_own_ip(&mut self, link: Link, kind: Kind) {
        let me = &self.topology[ME];
        if self.settings.announce_ip.is_empty()
            && (kind == Kind::MEET || !me.has_address())
            && let Some(ip) = link.local_ip
        {
            let endpoint = Endpoint { ip: ip.to_string(), ..Endpoint::clone(&me.endpoint) };
            self.topology.set_endpoint(ME, endpoint);
        }
    }

    /// Notes a member's address, and connects anew if it has changed.
    pub(super) fn relocate(&mut self, key: Key, ip: &str, ports: Ports) {
        let node = &self.topology[key];
        if node.endpoint.ip != ip || self.ports_of(&node.endpoint) != ports {
            tracing::info!("node {} is now at {ip}:{}@{}", node.id, ports.main, ports.bus);
            self.topology.set_endpoint(key, self.moved(&node.endpoint, ip, ports));
            self.close_outbound(key);
        }
    }
}

/// Where the peer of an accepted link can be reached.
fn address_of(link: Link, header: &Header<'_>) -> Option<String> {
    let seen = link.peer_ip?;
    Some(if header.ip.is_empty() { seen.to_string() } else { header.ip.to_owned() })
}
