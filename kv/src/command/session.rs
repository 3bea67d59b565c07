//! What a client's commands can see and change, besides the data.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use rdma_kv_protocol::resp::Value;

use super::{Error, Result, Stop};
use crate::connection::Reply;
use crate::server::{Admission, Shared};
use crate::store::DbIndex;

/// The state of one connection.
pub(crate) struct Session {
    pub(super) admission: Admission,
    pub(super) db: DbIndex,
    pub(super) name: Option<Box<[u8]>>,
    /// Set by a command after which the next one must not simply run.
    pub(super) stop: Option<Stop>,
}

impl Session {
    pub(crate) fn new(admission: Admission) -> Self {
        Self { admission, db: DbIndex::default(), name: None, stop: None }
    }

    pub(crate) fn server(&self) -> &Arc<Shared> {
        self.admission.server()
    }

    /// Ends the connection once the replies so far have been sent.
    pub(super) fn close(&mut self) {
        self.stop = Some(Stop::Close);
    }

    /// Leaves this command's reply to `outcome`. The client's later commands wait for it.
    pub(super) fn defer(&mut self, outcome: impl Future<Output = Result<Value>> + 'static) {
        self.stop = Some(Stop::Wait(outcome.map(Outcome).boxed_local()));
    }
}

/// A command that has yet to finish.
pub(crate) type Deferred = LocalBoxFuture<'static, Outcome>;

/// How a [`Deferred`] command ended.
pub(crate) struct Outcome(std::result::Result<Value, Error>);

impl Outcome {
    pub(crate) fn write(&self, reply: &mut Reply) {
        match &self.0 {
            Ok(value) => reply.value(value),
            Err(error) => error.write("", reply),
        }
    }
}
