//! Receiving published messages.

use std::collections::{HashSet, VecDeque};
use std::future::poll_fn;
use std::task::{Context, Poll};
use std::{fmt, io};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use rdma_kv_protocol::internal::slot_of;
use slab::Slab;

use super::cluster::{Address, Chase, Refusal, enter_cluster};
use super::convert::convert;
use super::patience::Patience;
use super::{Command, Connection, Error, Options, Result, ToArg, Value};

/// The feed that is made first, and has all channels and patterns.
const MAIN: usize = 0;

/// Messages that may arrive while a change of subscriptions waits to be confirmed.
const MAX_EARLY: usize = 1 << 20;

/// What a subscription names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Topic {
    /// A channel.
    Channel,
    /// Every channel that matches a glob pattern.
    Pattern,
    /// A shard channel.
    Shard,
}

/// A published message.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// Where it was published.
    pub channel: Bytes,
    /// The pattern that matched, if it came through one.
    pub pattern: Option<Bytes>,
    /// What was published.
    pub payload: Bytes,
}

/// A connection that receives messages, in the order in which they were published.
///
/// It never reconnects: messages would be missed meanwhile, so a lost connection is an error.
///
/// In a cluster it also connects to the node of each shard channel, and messages from different nodes are
/// in no order. If a shard channel moves, or one of those further nodes is lost, [`next`](Self::next)
/// fails once and names the channel. Subscribe to it again to find its new node.
///
/// ```no_run
/// # use rdma_kv_client::{Subscriber, Topic};
/// # async fn listen() -> rdma_kv_client::Result<()> {
/// let mut news = Subscriber::connect(&"rdma://192.0.2.1".parse()?).await?;
/// news.subscribe(Topic::Pattern, "news.*").await?;
/// println!("{:?}", news.next().await?.payload);
/// # Ok(())
/// # }
/// ```
pub struct Subscriber {
    feeds: Slab<Feed>,
    /// The feed that was read last, so that each gets its turn.
    last_read: usize,
    options: Options,
    early: VecDeque<Result<Message>>,
    /// Changes that the server has yet to confirm. They are made one at a time.
    changes: VecDeque<Change>,
    /// Of the first of those.
    stage: Stage,
}

/// The connection to one node.
struct Feed {
    connection: Connection,
    options: Options,
    /// `None` for the main one.
    address: Option<Address>,
    shards: HashSet<Bytes>,
}

struct Change {
    /// In lower case, as its confirmation has it.
    command: &'static str,
    name: Bytes,
    /// Once it has been refused.
    chase: Option<Chase>,
}

enum Stage {
    Unsent,
    /// On this feed.
    Sent(usize),
    Refused(LocalBoxFuture<'static, (Chase, Result<Hop>)>),
}

/// Where a change that was refused goes next.
enum Hop {
    /// To the feed for this node, or else to the main one.
    Known(Option<Address>),
    New(Box<Feed>),
}

impl Subscriber {
    /// Connects, with no subscription yet.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future gives up the connection.
    pub async fn connect(options: &Options) -> Result<Self> {
        let (connection, reached) = Box::pin(enter_cluster(options)).await?;
        let mut feeds = Slab::new();
        feeds.insert(Feed { connection, options: reached, address: None, shards: HashSet::new() });
        Ok(Self {
            feeds,
            last_read: MAIN,
            options: options.clone(),
            early: VecDeque::new(),
            changes: VecDeque::new(),
            stage: Stage::Unsent,
        })
    }

    /// Once this resolves, every message that is published to `name` arrives.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped the subscription still begins, and no message is lost.
    pub async fn subscribe(&mut self, topic: Topic, name: impl ToArg) -> Result<()> {
        self.change(["subscribe", "psubscribe", "ssubscribe"][topic as usize], name).await
    }

    /// Ends a subscription. Its messages that have already arrived are still handed out.
    ///
    /// # Cancel safety
    ///
    /// As for [`subscribe`](Self::subscribe).
    pub async fn unsubscribe(&mut self, topic: Topic, name: impl ToArg) -> Result<()> {
        self.change(["unsubscribe", "punsubscribe", "sunsubscribe"][topic as usize], name).await
    }

    /// Waits, without limit, for the next message.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no message is lost.
    pub async fn next(&mut self) -> Result<Message> {
        loop {
            match self.early.pop_front() {
                Some(message) => return message,
                None => poll_fn(|cx| self.poll_step(cx)).await?,
            }
        }
    }

    async fn change(&mut self, command: &'static str, name: impl ToArg) -> Result<()> {
        let name = name.with_bytes(Bytes::copy_from_slice);
        self.changes.push_back(Change { command, name, chase: None });
        let mut patience = Patience::new(self.options.timeout);
        while !self.changes.is_empty() {
            if self.early.len() >= MAX_EARLY {
                let reason = "a million messages wait to be taken";
                return Err(Error::Unanswered(io::Error::other(reason)));
            }
            poll_fn(|cx| match (self.poll_step(cx), &self.stage) {
                (Poll::Pending, &Stage::Sent(feed)) => patience
                    .poll_spent(self.feeds[feed].connection.has_moved(), cx)
                    .map(|error| Err(Error::Unanswered(error))),
                (step, _) => {
                    patience.rest();
                    step
                }
            })
            .await?;
        }
        Ok(())
    }

    /// Moves the first change on, and takes one message or reply.
    fn poll_step(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        match (&mut self.stage, self.changes.front_mut()) {
            (Stage::Unsent, Some(change)) => {
                let is_for =
                    |feed: &Feed| change.is_of_shard() && feed.shards.contains(&change.name);
                let feed = self.feeds.iter().find(|(_, feed)| is_for(feed)).map_or(MAIN, |it| it.0);
                self.send(feed);
            }
            (Stage::Refused(hop), Some(change)) => {
                if let Poll::Ready((chase, hop)) = hop.poll_unpin(cx) {
                    change.chase = Some(chase);
                    let feed = match hop.inspect_err(|_| self.end_change())? {
                        Hop::New(feed) => self.feeds.insert(*feed),
                        Hop::Known(address) => {
                            let known = self.feeds.iter().find(|(_, it)| it.address == address);
                            known.map_or(MAIN, |(feed, _)| feed)
                        }
                    };
                    self.send(feed);
                }
            }
            _ => {}
        }
        let (count, first) = (self.feeds.capacity(), self.last_read + 1);
        for key in (first..first + count).map(|key| key % count) {
            let Some(feed) = self.feeds.get_mut(key) else { continue };
            let Poll::Ready(value) = feed.connection.poll_value(cx) else { continue };
            self.last_read = key;
            return Poll::Ready(match value {
                Ok(value) => self.take(key, value),
                Err(error) if key == MAIN => Err(Error::Unsent(error)),
                Err(error) => {
                    self.lose(key, &error);
                    Ok(())
                }
            });
        }
        Poll::Pending
    }

    fn send(&mut self, feed: usize) {
        let Change { command, name, .. } = &self.changes[0];
        self.feeds[feed].connection.send(Command::new(command.to_ascii_uppercase()).arg(name));
        self.stage = Stage::Sent(feed);
    }

    fn end_change(&mut self) {
        self.changes.pop_front();
        self.stage = Stage::Unsent;
    }

    /// The change that waits for a reply from this feed.
    fn awaited(&self, feed: usize) -> Option<&Change> {
        self.changes.front().filter(|_| matches!(self.stage, Stage::Sent(on) if on == feed))
    }

    fn take(&mut self, feed: usize, value: Value) -> Result<()> {
        if let Value::Error(text) = &value
            && let Some(refusal) = Refusal::parse(text, self.feeds[feed].options.host())
        {
            self.take_refusal(feed, &refusal, text.clone());
            return Ok(());
        }
        let words = convert::<Vec<Value>>(value);
        let (pattern, channel, payload) = match words.as_deref() {
            Ok([_, Value::Bulk(channel), Value::Bulk(payload)]) => (None, channel, payload),
            Ok([_, Value::Bulk(pattern), Value::Bulk(channel), Value::Bulk(payload)]) => {
                (Some(pattern), channel, payload)
            }
            Ok([Value::Bulk(command), Value::Bulk(name), Value::Integer(_)]) => {
                self.take_confirmation(feed, command, name);
                return Ok(());
            }
            _ => {
                if self.awaited(feed).is_some() {
                    self.end_change();
                }
                return words.map(drop);
            }
        };
        self.early.push_back(Ok(Message {
            channel: channel.clone(),
            pattern: pattern.cloned(),
            payload: payload.clone(),
        }));
        Ok(())
    }

    /// A node also sends one unasked, when a shard channel's slot has left it.
    fn take_confirmation(&mut self, feed: usize, command: &[u8], name: &Bytes) {
        let is_asked = self
            .awaited(feed)
            .is_some_and(|it| it.command.as_bytes() == command && it.name == name);
        if is_asked {
            self.end_change();
        }
        let shards = &mut self.feeds[feed].shards;
        if command == b"ssubscribe" {
            shards.insert(Bytes::copy_from_slice(name));
        } else if command == b"sunsubscribe" && shards.remove(name) && !is_asked {
            self.report_end(name, "its slot has moved");
        }
    }

    fn take_refusal(&mut self, feed: usize, refusal: &Refusal, text: Bytes) {
        // It may answer a change which an unasked confirmation has ended already.
        let is_for = |change: &Change| match refusal {
            Refusal::Redirect(redirect) => redirect.slot == slot_of(&change.name),
            _ => true,
        };
        if !self.awaited(feed).is_some_and(is_for) {
            return;
        }
        let mut chase = self.changes[0].chase.take().unwrap_or_else(|| Chase::new(&self.options));
        let known = Vec::from_iter(self.feeds.iter().filter_map(|(_, it)| it.address.clone()));
        let here = self.feeds[feed].options.clone();
        let hop = async move {
            let hop = next_hop(&mut chase, &text, &here, &known).await;
            (chase, hop)
        };
        self.stage = Stage::Refused(hop.boxed_local());
    }

    fn lose(&mut self, feed: usize, error: &io::Error) {
        if self.awaited(feed).is_some() {
            self.stage = Stage::Unsent;
        }
        for name in self.feeds.remove(feed).shards {
            self.report_end(&name, error);
        }
    }

    fn report_end(&mut self, name: &[u8], cause: impl fmt::Display) {
        let text = format!("the subscription to {} has ended: {cause}", name.escape_ascii());
        self.early.push_back(Err(Error::Unsent(io::Error::new(io::ErrorKind::NotConnected, text))));
    }
}

impl Change {
    fn is_of_shard(&self) -> bool {
        matches!(self.command, "ssubscribe" | "sunsubscribe")
    }
}

/// Follows a refusal from the node at `here`. There are feeds for the `known` nodes already.
async fn next_hop(
    chase: &mut Chase,
    error: &[u8],
    here: &Options,
    known: &[Address],
) -> Result<Hop> {
    let refused = || Error::Server(String::from_utf8_lossy(error).into());
    // A channel stays with its slot's owner to the end of a migration, so there is no `ASK` to follow.
    let redirect = chase.after(error, here).await.ok_or_else(refused)?.filter(|it| !it.is_ask);
    let Some(redirect) = redirect else { return Ok(Hop::Known(None)) };
    if known.contains(&redirect.address) {
        return Ok(Hop::Known(Some(redirect.address)));
    }
    Ok(chase.follow(&redirect).await?.map_or(Hop::Known(None), |(connection, options)| {
        let (address, shards) = (Some(redirect.address), HashSet::new());
        Hop::New(Box::new(Feed { connection, options, address, shards }))
    }))
}

impl fmt::Debug for Subscriber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscriber").field("options", &self.options).finish_non_exhaustive()
    }
}
