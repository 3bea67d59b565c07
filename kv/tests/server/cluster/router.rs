//! A client that follows a cluster's redirects.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use rdma_kv_protocol::internal::slot_of;

use crate::client::Client;
use crate::process::{eventually, loopback};

pub(super) struct Router {
    /// The ports to try in turn, for a slot whose owner is unknown.
    seeds: Vec<u16>,
    owners: HashMap<u16, u16>,
    clients: HashMap<u16, Client>,
    /// How many `ASK` redirects it has followed.
    pub(super) asked: usize,
}

impl Router {
    pub(super) fn new(seeds: Vec<u16>) -> Self {
        Self { seeds, owners: HashMap::new(), clients: HashMap::new(), asked: 0 }
    }

    /// Has the right node run an inline command, whose second word is a key.
    #[track_caller]
    pub(super) fn call(&mut self, line: &str) -> String {
        self.try_call(line).unwrap_or_else(|| panic!("the connection ended during {line}"))
    }

    /// Likewise, but `None` if a connection ended, so that the command may or may not have run.
    #[track_caller]
    pub(super) fn try_call(&mut self, line: &str) -> Option<String> {
        let (slot, mut outcome) = (slot_of(line.split(' ').nth(1).unwrap().as_bytes()), None);
        eventually(&format!("a node runs {line}"), || {
            outcome = self.attempt(slot, line);
            outcome.is_some()
        });
        outcome.flatten()
    }

    /// `None` if the command has not run, and is worth sending again in a moment.
    fn attempt(&mut self, slot: u16, line: &str) -> Option<Option<String>> {
        /// Nodes may point at each other until they have heard the same news.
        const HOPS: usize = 3;
        let (mut port, mut is_asking) = (*self.owners.get(&slot).unwrap_or(&self.seeds[0]), false);
        for _ in 0..HOPS {
            let Some(client) = self.connect(port) else {
                self.forget(port);
                return None;
            };
            let is_open = !is_asking || client.try_call("ASKING").is_some();
            let Some(reply) = is_open.then(|| client.try_call(line)).flatten() else {
                self.forget(port);
                return is_open.then_some(None);
            };
            let target = || reply.rsplit(':').next().unwrap().parse().unwrap();
            match reply.split(' ').next().unwrap() {
                "-MOVED" => {
                    (port, is_asking) = (target(), false);
                    self.owners.insert(slot, port);
                }
                "-ASK" => {
                    (port, is_asking) = (target(), true);
                    self.asked += 1;
                }
                "-TRYAGAIN" | "-LOADING" => return None,
                "-CLUSTERDOWN" => {
                    self.forget(port);
                    return None;
                }
                _ => return Some(Some(reply)),
            }
        }
        None
    }

    fn connect(&mut self, port: u16) -> Option<&mut Client> {
        match self.clients.entry(port) {
            Entry::Occupied(entry) => Some(entry.into_mut()),
            Entry::Vacant(entry) => Some(entry.insert(Client::tcp(loopback(port)).ok()?)),
        }
    }

    fn forget(&mut self, port: u16) {
        self.clients.remove(&port);
        self.owners.retain(|_, owner| *owner != port);
        self.seeds.rotate_left(1);
    }
}

/// A hash tag, with its braces, that puts a key in `slot`.
pub(super) fn tag_for(slot: u16) -> String {
    let number = (0_u32..).find(|n| slot_of(n.to_string().as_bytes()) == slot).unwrap();
    format!("{{{number}}}")
}
