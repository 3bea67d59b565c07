//! What a heartbeat tells about its sender's names and about third nodes.

use super::Cluster;
use crate::topology::{Key, ME, Node, Role};
use crate::wire::{Body, Flags, Gossip, Heartbeat, Kind, Profile};
use crate::{Endpoint, Health, LinkId, Millis, NodeId};

/// The fewest nodes that a heartbeat tells about, if there are as many.
const MIN_GOSSIP: usize = 3;

/// How far ahead a peer's clock may be for its times to be believed.
const CLOCK_SLACK: Millis = 500;

impl Cluster {
    pub(super) fn send_heartbeat(&mut self, link: LinkId, kind: Kind, to: Option<Key>) {
        let share = self.topology.len() * usize::from(self.settings.gossip_percent.min(100)) / 100;
        let mut subjects = self.topology.draw(share.max(MIN_GOSSIP), &mut self.rng, |key, node| {
            // An unreachable node without slots may be long gone, and is not worth spreading.
            let relevant = node.contact.outbound.is_some() || (node.votes() && node.has_address());
            Some(key) != to && relevant && !node.in_handshake() && node.health != Health::Suspected
        });
        let suspected = |key: &&Key| self.topology[**key].health == Health::Suspected;
        subjects.extend(self.suspects.iter().filter(suspected));

        let me = &self.topology[ME];
        let beat = Heartbeat {
            gossip: subjects.iter().map(|key| self.gossip_about(&self.topology[*key])).collect(),
            profile: Profile {
                shard: Some(me.shard),
                hostname: &me.endpoint.hostname,
                nodename: &me.nodename,
                zone: &me.zone,
                client_ipv4: me.endpoint.client_ipv4,
                client_ipv6: me.endpoint.client_ipv6,
                client_tcp_port: me.endpoint.client_tcp_port,
                client_tls_port: me.endpoint.client_tls_port,
            },
            forgotten: self.forgotten.remaining(self.now),
        };
        let message = self.compose(Body::Heartbeat(kind, beat));
        self.transmit(link, kind, message);
    }

    fn gossip_about<'a>(&self, node: &'a Node) -> Gossip<'a> {
        Gossip {
            id: node.id,
            ping_sent_secs: (node.contact.ping_sent.unwrap_or(0) / 1000) as u32,
            pong_received_secs: (node.contact.pong_received / 1000) as u32,
            ip: &node.endpoint.ip,
            ports: self.ports_of(&node.endpoint),
            flags: self.flags_of(node),
        }
    }

    pub(super) fn read_profile(&mut self, sender: Key, profile: &Profile<'_>) {
        // A peer sends no extensions until it knows that they are understood.
        if *profile == Profile::default() {
            return;
        }
        self.topology.set_names(sender, profile.nodename, profile.zone);
        let endpoint = Endpoint {
            hostname: profile.hostname.to_owned(),
            client_ipv4: profile.client_ipv4,
            client_ipv6: profile.client_ipv6,
            client_tcp_port: profile.client_tcp_port,
            client_tls_port: profile.client_tls_port,
            ..Endpoint::clone(&self.topology[sender].endpoint)
        };
        self.topology.set_endpoint(sender, endpoint);
    }

    pub(super) fn read_forgotten(&mut self, sender: Key, forgotten: &[(NodeId, u64)]) {
        for &(id, seconds) in forgotten {
            let removable = |key: &Key| *key != sender && *key != self.topology.lead(ME);
            if let Some(key) = self.peer(id).filter(removable) {
                tracing::info!("forgetting node {id}, as node {} has", self.topology[sender].id);
                self.forgotten.add(id, seconds, self.now);
                self.remove_node(key);
            }
        }
    }

    /// `sender` is `None` for a stranger's `MEET`, which only introduces nodes.
    pub(super) fn read_gossip(&mut self, sender: Option<Key>, gossip: &[Gossip<'_>]) {
        for entry in gossip {
            match (self.topology.find(entry.id), sender) {
                (None, _) => self.discover(entry),
                (Some(key), Some(sender)) if key != ME && !self.topology[key].in_handshake() => {
                    self.hear_about(key, sender, entry);
                }
                (Some(_), _) => {}
            }
        }
    }

    fn discover(&mut self, entry: &Gossip<'_>) {
        if !has_address(entry) || self.forgotten.contains(entry.id, self.now) {
            return;
        }
        let endpoint = self.moved(&Endpoint::default(), entry.ip, entry.ports);
        // Its own name stands in for its shard's until it tells that itself.
        let mut node = Node::new(entry.id, entry.id, endpoint, self.now);
        if entry.flags.has(Flags::PRIMARY) {
            node.role = Role::Primary;
        } else if entry.flags.has(Flags::REPLICA) {
            node.role = Role::Replica(None);
        }
        if entry.flags.has(Flags::FAILED) {
            node.health = Health::Failed;
        }
        node.flags = entry.flags;
        node.expects_replicas = entry.flags.has(Flags::EXPECTS_REPLICAS);
        self.topology.insert(node);
    }

    fn hear_about(&mut self, key: Key, sender: Key, entry: &Gossip<'_>) {
        if entry.flags.has(Flags::SUSPECTED) || entry.flags.has(Flags::FAILED) {
            return self.on_report(key, sender);
        }
        self.reports.withdraw(key, sender);
        let node = &self.topology[key];
        if node.health != Health::Online || (node.link().is_none() && !node.has_address()) {
            // The sender can reach it and this node cannot, so it may have moved.
            if has_address(entry) {
                self.relocate(key, entry.ip, entry.ports);
            }
            return;
        }
        // An answer to another node saves this one a ping. That keeps a large cluster's bus quiet.
        let answered = Millis::from(entry.pong_received_secs) * 1000;
        if answered > node.contact.pong_received
            && answered <= self.now.saturating_add(CLOCK_SLACK)
            && node.contact.ping_sent.is_none()
            && node.role != Role::Replica(None)
            && self.reporters(key).next().is_none()
        {
            self.topology.contact(key).pong_received = answered;
        }
    }
}

fn has_address(entry: &Gossip<'_>) -> bool {
    !entry.ip.is_empty() && !entry.flags.has(Flags::NO_ADDRESS)
}
