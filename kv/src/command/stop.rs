//! What commands hand back to their connection, when it is for that to act.

use futures::future::LocalBoxFuture;
use rdma_kv_protocol::resp::Value;

use super::access::Denial;
use super::{Error, Hold, Job, Result};
use crate::buffer::Reply;

/// Why no more requests were run.
pub(crate) enum Stop {
    /// No complete request is left.
    Starved,
    /// The client has had its turn.
    Yield,
    /// The next command cannot start yet.
    Hold(Hold),
    /// A command has yet to finish.
    Wait(Deferred),
    /// Likewise, but it is given up if the client hangs up.
    Block(Deferred),
    /// A command needs the store to itself.
    Exclusive(Job),
    /// The client is a replica from now on.
    Replicate(SyncRequest),
    /// The connection is to end, after the replies so far.
    Close,
}

pub(crate) struct SyncRequest {
    /// The history that the replica has, and how much of it.
    pub(crate) from: Option<(Box<[u8]>, u64)>,
    pub(crate) is_psync: bool,
}

/// A command that has yet to finish.
pub(crate) type Deferred = LocalBoxFuture<'static, Outcome>;

/// How a [`Deferred`] command ended.
pub(crate) enum Outcome {
    Value(Result<Value>),
    Written(Reply),
    /// It was blocked, and its user has lost the right to it.
    Denied(Denial),
    /// It is to go on, once it has closed the gate again.
    Resume(Job),
}

impl Outcome {
    pub(super) fn write(self, reply: &mut Reply) -> Result {
        match self {
            Self::Value(value) => reply.value(&value?),
            Self::Written(written) => reply.append(written),
            Self::Resume(_) => return Err(Error::NeedsGate),
            Self::Denied(_) => return Err(Error::Fixed("NOPERM The user's rights have changed")),
        }
        Ok(())
    }
}
