//! Composing messages, and choosing their recipients.

use std::borrow::Cow;

use bytes::Bytes;

use super::Cluster;
use crate::limits::MAX_PUBLISH_LEN;
use crate::topology::{Key, ME, Node, Stage};
use crate::wire::{Body, Flags, HEADER_LEN, Header, Kind, Message, Ports};
use crate::{Action, Endpoint, Health, LinkId, Refusal};

impl Cluster {
    /// Passes on a `PUBLISH` to all nodes, or an `SPUBLISH` to those of this shard.
    pub fn publish(
        &mut self,
        channel: &[u8],
        message: &[u8],
        sharded: bool,
    ) -> Result<(), Refusal> {
        if HEADER_LEN + 8 + channel.len() + message.len() > MAX_PUBLISH_LEN {
            return Err(Refusal::MessageTooLarge);
        }
        let body = Body::Publish { channel, payload: message, sharded };
        let shard = self.topology[ME].shard;
        let (mut light, mut full) = (None, None);
        for (key, link) in self.recipients(|node| !sharded || node.shard == shard) {
            let node = &self.topology[key];
            let stage = node.contact.outbound.map(|outbound| outbound.stage);
            let bytes = if stage == Some(Stage::Introduced) && node.flags.has(Flags::LIGHT_PUBLISH)
            {
                light.get_or_insert_with(|| Message { header: None, body: body.clone() }.encode())
            } else {
                // A peer that has connected back knows this node, and this header names the link.
                if stage == Some(Stage::Answered) && node.contact.inbound.is_some() {
                    self.reach_stage(key, Stage::Introduced);
                }
                full.get_or_insert_with(|| self.compose(body.clone()))
            };
            self.transmit(link, body.kind(), bytes.clone());
        }
        Ok(())
    }

    pub(super) fn send(&mut self, link: LinkId, body: Body<'_>) {
        self.transmit(link, body.kind(), self.compose(body));
    }

    pub(super) fn broadcast(&mut self, body: Body<'_>) {
        let (kind, bytes) = (body.kind(), self.compose(body));
        for (_, link) in self.recipients(|_| true) {
            self.transmit(link, kind, bytes.clone());
        }
    }

    /// Sends a `PING` or a `MEET`, if there is a link, and expects an answer.
    pub(super) fn ping(&mut self, key: Key, kind: Kind) {
        let Some(link) = self.topology[key].link() else { return };
        let contact = self.topology.contact(key);
        contact.ping_sent.get_or_insert(self.now);
        if kind == Kind::MEET {
            contact.awaited = self.now;
        }
        self.send_heartbeat(link, kind, Some(key));
    }

    /// Tells nodes this one's state, without asking for theirs.
    pub(super) fn pong_all(&mut self, wanted: impl Fn(&Node) -> bool) {
        for (key, link) in self.recipients(wanted) {
            self.send_heartbeat(link, Kind::PONG, Some(key));
        }
    }

    /// Tells a node with an outdated claim about the owner's.
    pub(super) fn send_update(&mut self, link: LinkId, owner: Key) {
        let (node, slots) = (&self.topology[owner], self.topology.claimed_by(owner));
        self.send(link, Body::Update { owner: node.id, epoch: node.epoch, slots });
    }

    /// This node's own link to a peer, which keeps its messages in order, or else the peer's.
    pub(super) fn reply_link(&self, key: Key, arrived_on: LinkId) -> LinkId {
        self.topology[key].link().unwrap_or(arrived_on)
    }

    fn recipients(&self, wanted: impl Fn(&Node) -> bool) -> Vec<(Key, LinkId)> {
        let members =
            self.topology.others().filter(|(_, node)| !node.in_handshake() && wanted(node));
        members.filter_map(|(key, node)| Some((key, node.link()?))).collect()
    }

    pub(super) fn transmit(&mut self, link: LinkId, kind: Kind, message: Bytes) {
        self.stats.sent.count(kind, message.len());
        self.output.traffic.push_back(Action::Send { link, message });
    }

    pub(super) fn compose(&self, body: Body<'_>) -> Bytes {
        let (me, lead) = (&self.topology[ME], &self.topology[self.topology.lead(ME)]);
        let paused_at = self.paused_offset();
        let flags = self.flags_of(me).with(Flags::MYSELF, true);
        let header = Header {
            sender: me.id,
            primary: me.primary().map(|_| lead.id),
            current_epoch: self.topology.current_epoch(),
            config_epoch: lead.epoch,
            slots: Cow::Borrowed(&lead.slots),
            offset: paused_at.unwrap_or(self.local.repl_offset),
            ip: &self.settings.announce_ip,
            ports: self.ports_of(&me.endpoint),
            flags: flags.with(Flags::PRIMARY_FAILED, lead.has_failed()),
            cluster_up: self.up,
            paused: paused_at.is_some(),
            force_vote: matches!(body, Body::VoteRequest) && self.may_force_vote(),
        };
        Message { header: Some(header), body }.encode()
    }

    pub(super) fn flags_of(&self, node: &Node) -> Flags {
        node.flags
            .only(Flags::ABILITIES.with(Flags::NO_FAILOVER, true))
            .with(Flags::PRIMARY, node.is_primary())
            .with(Flags::REPLICA, node.is_replica())
            .with(Flags::SUSPECTED, node.health == Health::Suspected)
            .with(Flags::FAILED, node.has_failed())
            .with(Flags::EXPECTS_REPLICAS, node.expects_replicas)
    }

    pub(super) fn ports_of(&self, at: &Endpoint) -> Ports {
        match self.settings.tls_cluster {
            true => Ports { main: at.tls_port, other: at.tcp_port, bus: at.bus_port },
            false => Ports { main: at.tcp_port, other: at.tls_port, bus: at.bus_port },
        }
    }

    /// An endpoint with another address, as a message gives it.
    pub(super) fn moved(&self, at: &Endpoint, ip: &str, ports: Ports) -> Endpoint {
        let (tcp_port, tls_port) = match self.settings.tls_cluster {
            true => (ports.other, ports.main),
            false => (ports.main, ports.other),
        };
        Endpoint { ip: ip.to_owned(), tcp_port, tls_port, bus_port: ports.bus, ..at.clone() }
    }
}
