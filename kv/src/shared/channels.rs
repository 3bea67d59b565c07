//! Pub/Sub. One lock puts all messages in one order, which every subscriber sees, on any core.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use rdma_kv_protocol::resp::encode_command;
use rdma_kv_store::Audience;

use super::client::{Client, ClientId};
use super::mailbox::Mail;
use crate::buffer::Reply;
use crate::glob;

/// What a subscription names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Topic {
    Channel,
    Pattern,
    Shard,
}

type Name = Arc<[u8]>;
type Subscribers = HashMap<ClientId, Arc<Client>>;

/// By [`Topic`].
#[derive(Default)]
pub(crate) struct Channels(Mutex<[HashMap<Name, Subscribers>; 3]>);

impl Channels {
    /// Returns how many subscriptions got it.
    pub(crate) fn publish(&self, topic: Topic, channel: &[u8], payload: &[u8]) -> usize {
        let post = |subscribers: &Subscribers, words: &[&[u8]]| {
            let mut message = Vec::new();
            encode_command(&mut message, words);
            let message = Mail::Message(message.into());
            subscribers.values().for_each(|client| client.post(message.clone()));
            subscribers.len()
        };
        let topics = self.0.lock();
        let exact = topics[topic as usize].get(channel);
        if topic == Topic::Shard {
            return exact.map_or(0, |all| post(all, &[b"smessage", channel, payload]));
        }
        let matching = topics[Topic::Pattern as usize]
            .iter()
            .filter(|(pattern, _)| glob::matches(pattern, channel));
        exact.map_or(0, |all| post(all, &[b"message", channel, payload]))
            + matching
                .map(|(pattern, all)| post(all, &[b"pmessage", pattern, channel, payload]))
                .sum::<usize>()
    }

    pub(crate) fn names(&self, topic: Topic, pattern: &[u8]) -> Vec<Name> {
        self.0.lock()[topic as usize]
            .keys()
            .filter(|name| glob::matches(pattern, name))
            .cloned()
            .collect()
    }

    pub(crate) fn count(&self, topic: Topic) -> usize {
        self.0.lock()[topic as usize].len()
    }

    pub(crate) fn subscribers(&self, topic: Topic, name: &[u8]) -> usize {
        self.0.lock()[topic as usize].get(name).map_or(0, HashMap::len)
    }
}

impl Audience for Channels {
    fn announce(&self, channel: &[u8], message: &[u8]) {
        self.publish(Topic::Channel, channel, message);
    }
}

/// Those of one client, which end when this is dropped.
pub(crate) struct Subscriptions {
    channels: Arc<Channels>,
    client: Arc<Client>,
    /// By [`Topic`].
    names: [HashSet<Name>; 3],
    bytes: usize,
}

/// What a subscription takes besides its name.
const OVERHEAD: usize = 256;

impl Subscriptions {
    pub(crate) fn new(channels: Arc<Channels>, client: Arc<Client>) -> Self {
        Self { channels, client, names: Default::default(), bytes: 0 }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn counts(&self) -> [usize; 3] {
        self.names.each_ref().map(HashSet::len)
    }

    pub(crate) fn names(&self, topic: Topic) -> Vec<Name> {
        self.names[topic as usize].iter().cloned().collect()
    }

    pub(crate) fn add(&mut self, topic: Topic, name: &[u8]) {
        let name = Name::from(name);
        if self.names[topic as usize].insert(name.clone()) {
            self.bytes += name.len() + OVERHEAD;
            self.channels.0.lock()[topic as usize]
                .entry(name)
                .or_default()
                .insert(self.client.id, self.client.clone());
        }
    }

    pub(crate) fn remove(&mut self, topic: Topic, name: &[u8]) {
        if self.names[topic as usize].remove(name) {
            self.bytes -= name.len() + OVERHEAD;
            let names = &mut self.channels.0.lock()[topic as usize];
            if names
                .get_mut(name)
                .is_some_and(|all| all.remove(&self.client.id).is_some() && all.is_empty())
            {
                names.remove(name);
            }
        }
    }

    /// Ends those to the shard channels that `have_left` this node, and tells the client.
    pub(crate) fn end_shards(&mut self, have_left: impl Fn(&[u8]) -> bool) {
        for name in self.names(Topic::Shard).into_iter().filter(|name| have_left(name)) {
            self.remove(Topic::Shard, &name);
            let mut notice = Reply::default();
            notice.array(3);
            notice.field("sunsubscribe").bulk(&name);
            notice.count(self.names[Topic::Shard as usize].len());
            self.client.post(Mail::Message(notice.get_mut()[..].into()));
        }
    }

    pub(crate) fn clear(&mut self) {
        for topic in [Topic::Channel, Topic::Pattern, Topic::Shard] {
            self.names(topic).iter().for_each(|name| self.remove(topic, name));
        }
    }
}

impl Drop for Subscriptions {
    fn drop(&mut self) {
        self.clear();
    }
}
