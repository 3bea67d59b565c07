//! Connections that behave like TCP's: each keeps its packets in order, and holds them back for as
//! long as a partition lasts. So they can arrive very late, after newer ones on other connections.

use std::collections::{HashSet, VecDeque};

use bytes::Bytes;
use rdma_kv_cluster::{LinkId, Millis};

use super::{Event, World};

/// How long an attempt to connect waits for an answer.
const DIAL_TIMEOUT: Millis = 1000;

#[derive(Default)]
pub(super) struct Network {
    /// Two for each connection, side by side.
    ends: Vec<End>,
    /// The directions in which no packet passes.
    cuts: HashSet<(usize, usize)>,
    /// An end for each arrival that a cut has held back.
    held: Vec<usize>,
}

struct End {
    host: usize,
    life: u32,
    link: LinkId,
    /// Messages on their way here, and `None` once the other end has closed.
    inbox: VecDeque<Option<Bytes>>,
}

impl World {
    /// Stops the packets from these hosts to those.
    pub(crate) fn cut(&mut self, from: &[usize], to: &[usize]) {
        for from in from {
            self.network.cuts.extend(to.iter().map(|to| (*from, *to)));
        }
    }

    /// Stops all packets between these hosts and the rest.
    pub(crate) fn isolate(&mut self, group: &[usize]) {
        let rest: Vec<_> = (0..self.hosts.len()).filter(|host| !group.contains(host)).collect();
        self.cut(group, &rest);
        self.cut(&rest, group);
    }

    pub(crate) fn heal(&mut self) {
        self.network.cuts.clear();
        for end in std::mem::take(&mut self.network.held) {
            // TCP has backed off, and each connection retries at a time of its own.
            let delay = self.rng.u64(1..=1000);
            self.schedule(delay, Event::Arrival { end });
        }
    }

    pub(super) fn reaches(&self, from: usize, to: usize) -> bool {
        !self.network.cuts.contains(&(from, to))
    }

    pub(super) fn dial(&mut self, from: usize, link: LinkId, ip: &str) {
        self.hosts[from].links.insert(link, None);
        let reachable = |to: &usize| {
            self.hosts[*to].powered && self.reaches(from, *to) && self.reaches(*to, from)
        };
        let to = self.host_at(ip).filter(reachable);
        let delay = if to.is_some() { self.delay() + self.delay() } else { DIAL_TIMEOUT };
        self.schedule(delay, Event::Dial { from, life: self.hosts[from].life, link, to });
    }

    pub(super) fn on_dial(&mut self, from: usize, life: u32, link: LinkId, to: Option<usize>) {
        if !self.is_open(from, life, link) {
            return;
        }
        let Some(to) = to.filter(|to| self.hosts[*to].node.is_some()) else {
            return self.report_closed(from, link);
        };
        let (source, target) = (self.hosts[from].address, self.hosts[to].address);
        let accepted = self.command(to, |node, now| node.accepted(source, target, now)).unwrap();
        for (host, link) in [(from, link), (to, accepted)] {
            self.hosts[host].links.insert(link, Some(self.network.ends.len()));
            self.network.ends.push(End {
                host,
                life: self.hosts[host].life,
                link,
                inbox: VecDeque::new(),
            });
        }
        self.command(from, |node, now| node.connected(link, source, now));
    }

    pub(super) fn send(&mut self, host: usize, link: LinkId, message: Bytes) {
        let end = self.hosts[host].links[&link].expect("nothing is sent before a link is open");
        self.post(end ^ 1, Some(message));
    }

    pub(super) fn hang_up(&mut self, host: usize, link: LinkId) {
        if let Some(end) = self.hosts[host].links.remove(&link).expect("a link is closed only once")
        {
            self.post(end ^ 1, None);
        }
    }

    pub(super) fn on_arrival(&mut self, end: usize) {
        let End { host, life, link, .. } = self.network.ends[end];
        if !self.reaches(self.network.ends[end ^ 1].host, host) {
            return self.network.held.push(end);
        }
        let packet = self.network.ends[end].inbox.pop_front().expect("each packet has one arrival");
        match (packet, self.is_open(host, life, link)) {
            (Some(message), true) => {
                self.command(host, |node, now| node.receive(link, message, now))
            }
            (None, true) => self.report_closed(host, link),
            (Some(_), false) if self.hosts[host].powered => self.post(end ^ 1, None),
            (_, false) => {}
        }
    }

    fn report_closed(&mut self, host: usize, link: LinkId) {
        self.hosts[host].links.remove(&link);
        self.command(host, |node, now| node.closed(link, now));
    }

    fn is_open(&self, host: usize, life: u32, link: LinkId) -> bool {
        self.hosts[host].life == life && self.hosts[host].links.contains_key(&link)
    }

    fn post(&mut self, end: usize, packet: Option<Bytes>) {
        self.network.ends[end].inbox.push_back(packet);
        let delay = self.delay();
        self.schedule(delay, Event::Arrival { end });
    }

    fn delay(&mut self) -> Millis {
        self.rng.u64(1..=self.latency)
    }
}
