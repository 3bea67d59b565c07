//! The calls of both handles: raw commands, and typed helpers for the commonest.

use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;

use super::calls::Submission;
use super::convert::convert;
use super::shareable::check_shareable;
use super::{Client, Command, FromValue, Result, SendClient, ToArg, Value};

/// What a caller has asked for.
pub(super) enum Request {
    One(Command),
    /// It is not empty.
    Pipeline(Vec<Command>),
    /// From `MULTI` to `EXEC`.
    Transaction(Vec<Command>),
}

impl From<Request> for Submission {
    fn from(request: Request) -> Self {
        match request {
            Request::One(command) => Self::One(command),
            Request::Pipeline(commands) | Request::Transaction(commands) => Self::Many(commands),
        }
    }
}

/// Rounds up, so that a short time to live is not none.
pub(super) fn millis(duration: Duration) -> u64 {
    duration.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}

macro_rules! helpers {
    ($(
        $(#[$doc:meta])*
        fn $name:ident($($arg:ident: $kind:ty),*) -> $output:ty = $command:expr;
    )*) => {$(
        $(#[$doc])*
        ///
        /// # Cancel safety
        ///
        /// As for [`call`](Self::call).
        pub async fn $name(&self, $($arg: $kind),*) -> Result<$output> {
            self.call($command).await
        }
    )*};
}

macro_rules! calls {
    ($($handle:ty),*) => {$(
        impl $handle {
            /// Runs any command, and reads its reply as a `T`.
            ///
            /// # Errors
            ///
            /// Commands that change the state of the connection, such as `SELECT`, `MULTI` and
            /// `SUBSCRIBE`, are [`Invalid`](super::Error::Invalid) here.
            ///
            /// # Cancel safety
            ///
            /// If the future is dropped, the command may or may not run.
            pub async fn call<T: FromValue>(&self, command: Command) -> Result<T> {
                check_shareable(&command)?;
                convert(self.submit(Request::One(command)).await?)
            }

            /// Runs commands in order on one connection, and returns their replies. One that fails is
            /// a [`Value::Error`], and does not stop the others.
            ///
            /// In a cluster each goes to its own node, and only those that share a key keep their order.
            /// So if a node refuses one and then runs a later one on its key, the refusal is its reply.
            ///
            /// # Cancel safety
            ///
            /// If the future is dropped, all or none of them are sent. In a cluster, any may be.
            pub async fn pipeline(&self, commands: Vec<Command>) -> Result<Vec<Value>> {
                commands.iter().try_for_each(check_shareable)?;
                if commands.is_empty() {
                    return Ok(Vec::new());
                }
                convert(self.submit(Request::Pipeline(commands)).await?)
            }

            /// As [`pipeline`](Self::pipeline), within `MULTI` and `EXEC`, and so atomically. In a
            /// cluster all their keys have to be in one slot.
            ///
            /// # Errors
            ///
            /// If the server refuses to queue one of them, none runs, and this is its error.
            ///
            /// # Cancel safety
            ///
            /// If the future is dropped, all or none of them run.
            pub async fn transaction(&self, mut commands: Vec<Command>) -> Result<Vec<Value>> {
                commands.iter().try_for_each(check_shareable)?;
                commands.insert(0, Command::new("MULTI"));
                commands.push(Command::new("EXEC"));
                let replies: Vec<Value> = convert(self.submit(Request::Transaction(commands)).await?)?;
                convert(replies.into_iter().try_fold(Value::Null, |_, reply| convert(reply))?)
            }

            helpers! {
                /// Checks that the server answers.
                fn ping() -> () = Command::new("PING");
                /// The value of a key, if it has one.
                fn get(key: impl ToArg) -> Option<Bytes> = Command::new("GET").arg(key);
                /// Sets a key, which then has no time to live.
                fn set(key: impl ToArg, value: impl ToArg) -> () = Command::new("SET").arg(key).arg(value);
                /// Sets a key that expires after `ttl`.
                fn set_ex(key: impl ToArg, value: impl ToArg, ttl: Duration) -> () =
                    Command::new("SET").arg(key).arg(value).arg("PX").arg(millis(ttl));
                /// Sets a key unless it exists, and returns whether it did so.
                fn set_nx(key: impl ToArg, value: impl ToArg) -> bool =
                    Command::new("SET").arg(key).arg(value).arg("NX");
                /// The values of one or more keys, at one moment.
                fn mget(keys: impl IntoIterator<Item: ToArg>) -> Vec<Option<Bytes>> =
                    Command::new("MGET").args(keys);
                /// Sets one or more keys, at one moment.
                fn mset(pairs: impl IntoIterator<Item = (impl ToArg, impl ToArg)>) -> () =
                    pairs.into_iter().fold(Command::new("MSET"), |all, (key, value)| all.arg(key).arg(value));
                /// Deletes one or more keys, and returns how many existed.
                fn del(keys: impl IntoIterator<Item: ToArg>) -> usize = Command::new("DEL").args(keys);
                /// Whether a key exists.
                fn exists(key: impl ToArg) -> bool = Command::new("EXISTS").arg(key);
                /// Has a key expire after `ttl`, and returns whether it exists.
                fn expire(key: impl ToArg, ttl: Duration) -> bool =
                    Command::new("PEXPIRE").arg(key).arg(millis(ttl));
                /// Adds to a counter, and returns its new value.
                fn incr_by(key: impl ToArg, amount: i64) -> i64 = Command::new("INCRBY").arg(key).arg(amount);
                /// The value of a field of a hash.
                fn hget(key: impl ToArg, field: impl ToArg) -> Option<Bytes> =
                    Command::new("HGET").arg(key).arg(field);
                /// Sets a field of a hash, and returns whether it is new.
                fn hset(key: impl ToArg, field: impl ToArg, value: impl ToArg) -> bool =
                    Command::new("HSET").arg(key).arg(field).arg(value);
                /// All the fields of a hash.
                fn hgetall(key: impl ToArg) -> HashMap<Bytes, Bytes> = Command::new("HGETALL").arg(key);
                /// Publishes a message, and returns how many subscribers got it.
                fn publish(channel: impl ToArg, message: impl ToArg) -> usize =
                    Command::new("PUBLISH").arg(channel).arg(message);
            }
        }
    )*};
}

calls!(Client, SendClient);
