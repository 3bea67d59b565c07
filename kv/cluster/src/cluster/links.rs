//! The connections of the bus. A node opens one to each other node, and accepts one from each.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use super::Cluster;
use crate::limits::{MAX_DIALS_PER_TICK, MAX_STRANGERS};
use crate::topology::{Key, ME, Node, Outbound, Stage};
use crate::wire::{Flags, Kind};
use crate::{Action, Direction, Health, LinkId, Millis, NodeId, Refusal};

/// The least time for which a link from an unknown node may be silent.
const STRANGER_TIMEOUT: Millis = 30_000;

#[derive(Debug, Default)]
pub(super) struct Links {
    all: HashMap<LinkId, Link>,
    /// The accepted links that have no node, and when each last brought a message.
    strangers: BTreeMap<LinkId, Millis>,
    last_id: u64,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Link {
    pub(super) id: LinkId,
    pub(super) node: Option<Key>,
    /// Where it comes from, if it was accepted.
    pub(super) peer_ip: Option<IpAddr>,
    pub(super) local_ip: Option<IpAddr>,
    pub(super) created: Millis,
}

impl Link {
    /// The node to which this node opened the link.
    pub(super) fn dialed(&self) -> Option<Key> {
        self.node.filter(|_| self.peer_ip.is_none())
    }
}

impl Links {
    pub(super) fn get(&self, id: LinkId) -> Option<Link> {
        self.all.get(&id).copied()
    }

    pub(super) fn heard_stranger(&mut self, id: LinkId, now: Millis) {
        self.strangers.entry(id).and_modify(|heard| *heard = now);
    }

    fn add(&mut self, node: Option<Key>, created: Millis) -> &mut Link {
        self.last_id += 1;
        let id = LinkId(self.last_id);
        self.all.entry(id).or_insert(Link { id, node, peer_ip: None, local_ip: None, created })
    }
}

impl Cluster {
    /// A peer has connected. If it is refused, close the connection.
    pub fn accepted(
        &mut self,
        peer_ip: IpAddr,
        local_ip: IpAddr,
        now: Millis,
    ) -> Result<LinkId, Refusal> {
        self.advance(now);
        if self.links.strangers.len() >= MAX_STRANGERS {
            return Err(Refusal::TooManyLinks);
        }
        let link = self.links.add(None, now);
        (link.peer_ip, link.local_ip) =
            (Some(peer_ip.to_canonical()), Some(local_ip.to_canonical()));
        let id = link.id;
        self.links.strangers.insert(id, now);
        Ok(id)
    }

    /// An [`Action::Connect`] has succeeded.
    pub fn connected(&mut self, link: LinkId, local_ip: IpAddr, now: Millis) {
        self.advance(now);
        let Some(entry) = self.links.all.get_mut(&link) else { return };
        let Some(key) = entry.dialed() else { return };
        entry.local_ip = Some(local_ip.to_canonical());
        self.reach_stage(key, Stage::Open);
        self.ping(key, if self.topology[key].contact.must_meet { Kind::MEET } else { Kind::PING });
    }

    /// A link has broken, or could not be opened.
    pub fn closed(&mut self, link: LinkId, now: Millis) {
        self.advance(now);
        self.unlink(link);
    }

    /// The driver has closed a link because of `cluster-link-sendbuf-limit`.
    pub fn overflowed(&mut self, link: LinkId, now: Millis) {
        self.advance(now);
        self.stats.overflows += u64::from(self.unlink(link));
    }

    /// `DEBUG CLUSTERLINK KILL`, in one direction.
    pub fn kill_link(
        &mut self,
        id: NodeId,
        direction: Direction,
        now: Millis,
    ) -> Result<(), Refusal> {
        self.advance(now);
        match (self.known(id)?, direction) {
            (ME, _) => return Err(Refusal::LinkToMyself),
            (key, Direction::To) => self.close_outbound(key),
            (key, Direction::From) => self.close_inbound(key),
        }
        Ok(())
    }

    pub(super) fn close(&mut self, link: LinkId) {
        if self.unlink(link) {
            self.output.traffic.push_back(Action::Close(link));
        }
    }

    pub(super) fn close_outbound(&mut self, key: Key) {
        if let Some(outbound) = self.topology[key].contact.outbound {
            self.close(outbound.link);
        }
    }

    pub(super) fn close_inbound(&mut self, key: Key) {
        if let Some(link) = self.topology[key].contact.inbound {
            self.close(link);
        }
    }

    /// Forgets a link, and tells whether it was known.
    fn unlink(&mut self, id: LinkId) -> bool {
        let Some(link) = self.links.all.remove(&id) else { return false };
        match link.node.map(|key| self.topology.contact(key)) {
            None => drop(self.links.strangers.remove(&id)),
            Some(contact) if link.peer_ip.is_none() => contact.outbound = None,
            Some(contact) => (contact.inbound, contact.awaited) = (None, self.now),
        }
        true
    }

    /// Makes a stranger's link the inbound one of a node. The peer has given up any earlier one.
    pub(super) fn attach(&mut self, link: LinkId, key: Key) {
        self.close_inbound(key);
        self.links.strangers.remove(&link);
        self.links.all.entry(link).and_modify(|link| link.node = Some(key));
        self.topology.contact(key).inbound = Some(link);
    }

    pub(super) fn reach_stage(&mut self, key: Key, stage: Stage) {
        if let Some(outbound) = &mut self.topology.contact(key).outbound {
            outbound.stage = outbound.stage.max(stage);
        }
    }

    /// Opens the links that are missing, and gives up on handshakes and links that lead nowhere.
    pub(super) fn tend_links(&mut self) {
        if self.switches.disable_reconnection {
            return;
        }
        let due = |(key, node)| Some((key, self.link_chore(node)?));
        let chores: Vec<_> = self.topology.others().filter_map(due).collect();
        let mut dials = Vec::new();
        for (key, chore) in chores {
            match chore {
                Chore::Dial => dials.push(key),
                Chore::Redial => self.close_outbound(key),
                Chore::MeetAgain => {
                    self.topology.contact(key).must_meet = true;
                    self.ping(key, Kind::MEET);
                }
                Chore::Abandon => {
                    let at = &self.topology[key].endpoint;
                    tracing::warn!("no node answered the handshake at {}:{}", at.ip, at.bus_port);
                    self.remove_node(key);
                }
            }
        }
        // Those that have waited longest go first, so that dead nodes cannot crowd out the rest.
        dials.sort_by_key(|key| self.topology[*key].contact.dialed);
        dials.into_iter().take(MAX_DIALS_PER_TICK).for_each(|key| self.dial(key));
    }

    fn link_chore(&self, node: &Node) -> Option<Chore> {
        let (contact, timeout) = (&node.contact, self.settings.node_timeout);
        if contact
            .handshake
            .is_some_and(|began| self.since(began) > self.settings.handshake_timeout())
        {
            return Some(Chore::Abandon);
        }
        let Some(outbound) = contact.outbound else {
            let eager = contact.inbound.is_some() || node.health == Health::Online;
            let due = eager || self.since(contact.dialed) >= timeout / 20;
            return (due && node.has_address()).then_some(Chore::Dial);
        };
        // A node's messages on its own link excuse a late answer on this one, unless only an
        // answer can clear its name.
        let stuck = contact.ping_sent.is_some_and(|sent| self.since(sent) > timeout / 2)
            && (self.since(contact.heard) > timeout / 2 || node.health != Health::Online);
        if stuck && self.since(outbound.created) > timeout {
            return Some(Chore::Redial);
        }
        let unrequited = contact.inbound.is_none()
            && outbound.stage >= Stage::Answered
            && node.health == Health::Online
            && node.flags.has(Flags::REPEATED_MEET)
            && self.since(contact.awaited) > self.settings.handshake_timeout();
        unrequited.then_some(Chore::MeetAgain)
    }

    fn dial(&mut self, key: Key) {
        let link = self.links.add(Some(key), self.now).id;
        let contact = self.topology.contact(key);
        contact.outbound = Some(Outbound { link, created: self.now, stage: Stage::Connecting });
        contact.dialed = self.now;
        // A node that cannot even be connected to has to time out too.
        contact.ping_sent.get_or_insert(self.now);
        let at = &self.topology[key].endpoint;
        self.output.traffic.push_back(Action::Connect {
            link,
            ip: at.ip.clone(),
            port: at.bus_port,
        });
    }

    pub(super) fn close_silent_strangers(&mut self) {
        let limit = self.settings.timeouts(2).max(STRANGER_TIMEOUT);
        let silent = self.links.strangers.iter().filter(|(_, heard)| self.since(**heard) > limit);
        for link in silent.map(|(link, _)| *link).collect::<Vec<_>>() {
            self.close(link);
        }
    }
}

enum Chore {
    Dial,
    /// The link may be broken although the node is not.
    Redial,
    /// The node answers but does not connect back, so it may not know this one.
    MeetAgain,
    Abandon,
}
