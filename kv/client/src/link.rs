//! The calls to one server, and the task that carries them.

use std::cell::RefCell;
use std::rc::Rc;

use rdma_kv_runtime::{JoinHandle, spawn};

use super::calls::{Call, Calls, Submission};
use super::driver::{Driver, Peer};
use super::grants::release;
use super::{Connection, Options, Result, Value};

/// A client has one for its server, or one for each node of its cluster that it has needed.
pub(super) struct Link {
    pub(super) calls: Rc<RefCell<Calls>>,
    driver: JoinHandle<()>,
}

impl Link {
    /// Without a `connection`, its first call makes one.
    pub(super) fn new(options: Options, peer: Peer, connection: Option<Connection>) -> Rc<Self> {
        let calls = Rc::<RefCell<Calls>>::default();
        calls.borrow_mut().reached = connection.is_some().then(|| options.clone());
        let driver = spawn(Driver { calls: calls.clone(), options, peer }.run(connection));
        Rc::new(Self { calls, driver })
    }

    pub(super) async fn submit(&self, submission: Submission) -> Result<Value> {
        let (result, grants) = Call::new(&self.calls, submission).await;
        if let Some(grants) = grants {
            release(grants).await;
        }
        result
    }

    pub(super) fn is_connected(&self) -> bool {
        self.calls.borrow().reached.is_some()
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.driver.abort();
    }
}
