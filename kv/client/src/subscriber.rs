//! Receiving published messages.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::task::Poll;

use bytes::Bytes;

use super::convert::convert;
use super::patience::Patience;
use super::{Command, Connection, Error, Options, Result, ToArg, Value};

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
/// ```no_run
/// # use rdma_kv_client::{Subscriber, Topic};
/// # async fn listen() -> rdma_kv_client::Result<()> {
/// let mut news = Subscriber::connect(&"rdma://192.0.2.1".parse()?).await?;
/// news.subscribe(Topic::Pattern, "news.*").await?;
/// println!("{:?}", news.next().await?.payload);
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Subscriber {
    connection: Connection,
    options: Options,
    early: VecDeque<Message>,
    /// Changes that the server has yet to confirm.
    unconfirmed: usize,
}

impl Subscriber {
    /// Connects, with no subscription yet.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future gives up the connection.
    pub async fn connect(options: &Options) -> Result<Self> {
        let connection = Connection::connect(options).await?;
        Ok(Self { connection, options: options.clone(), early: VecDeque::new(), unconfirmed: 0 })
    }

    /// Once this resolves, every message that is published to `name` arrives.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped the subscription still begins, and no message is lost.
    pub async fn subscribe(&mut self, topic: Topic, name: impl ToArg) -> Result<()> {
        self.change(
            Command::new(["SUBSCRIBE", "PSUBSCRIBE", "SSUBSCRIBE"][topic as usize]).arg(name),
        )
        .await
    }

    /// Ends a subscription. Its messages that have already arrived are still handed out.
    ///
    /// # Cancel safety
    ///
    /// As for [`subscribe`](Self::subscribe).
    pub async fn unsubscribe(&mut self, topic: Topic, name: impl ToArg) -> Result<()> {
        self.change(
            Command::new(["UNSUBSCRIBE", "PUNSUBSCRIBE", "SUNSUBSCRIBE"][topic as usize]).arg(name),
        )
        .await
    }

    /// Waits, without limit, for the next message.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no message is lost.
    pub async fn next(&mut self) -> Result<Message> {
        loop {
            match self.early.pop_front() {
                Some(message) => return Ok(message),
                None => {
                    let value = self.connection.receive().await.map_err(Error::Unsent)?;
                    self.take(value)?;
                }
            }
        }
    }

    async fn change(&mut self, command: Command) -> Result<()> {
        self.connection.send(command);
        self.unconfirmed += 1;
        let mut patience = Patience::new(self.options.timeout);
        while self.unconfirmed > 0 {
            if self.early.len() >= MAX_EARLY {
                let reason = "a million messages wait to be taken";
                return Err(Error::Unanswered(io::Error::other(reason)));
            }
            let next = poll_fn(|cx| match self.connection.poll_value(cx) {
                Poll::Ready(value) => Poll::Ready(value.map_err(Error::Unsent)),
                Poll::Pending => patience
                    .poll_spent(self.connection.has_moved(), cx)
                    .map(|error| Err(Error::Unanswered(error))),
            });
            let value = next.await?;
            self.take(value)?;
        }
        Ok(())
    }

    fn take(&mut self, value: Value) -> Result<()> {
        let words = convert::<Vec<Value>>(value);
        let (pattern, channel, payload) = match words.as_deref() {
            Ok([_, Value::Bulk(channel), Value::Bulk(payload)]) => (None, channel, payload),
            Ok([_, Value::Bulk(pattern), Value::Bulk(channel), Value::Bulk(payload)]) => {
                (Some(pattern), channel, payload)
            }
            // A confirmation ends in a count.
            _ => {
                self.unconfirmed = self.unconfirmed.saturating_sub(1);
                return words.map(drop);
            }
        };
        self.early.push_back(Message {
            channel: channel.clone(),
            pattern: pattern.cloned(),
            payload: payload.clone(),
        });
        Ok(())
    }
}
