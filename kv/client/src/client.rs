//! The handle on a connection that one core's tasks share.

use std::cell::RefCell;
use std::fmt;
use std::rc::Rc;
use std::sync::Arc;

use rdma_kv_runtime::{JoinHandle, spawn};

use super::calls::{Call, Calls, Submission};
use super::driver::Driver;
use super::grants::release;
use super::traffic::Meter;
use super::{Connection, Options, Result, SendClient, Traffic, Value};

/// A connection that any number of tasks on one core share. Clones share it too.
///
/// Calls go out in the order in which they are first polled, and those that are made together go in
/// one write. A blocking command holds up every call behind it, so give it a [`Connection`].
///
/// If the connection is lost, every call under way fails: as [`Unanswered`](super::Error::Unanswered)
/// if it may have run, and otherwise as [`Unsent`](super::Error::Unsent). **No command is ever sent
/// twice.** The next call makes a new connection.
///
/// # Cancel safety
///
/// A call that is dropped may or may not run, but never in part, and other calls are not affected.
#[derive(Clone)]
pub struct Client(Rc<Shared>);

struct Shared {
    calls: Rc<RefCell<Calls>>,
    driver: JoinHandle<()>,
    options: Options,
    meter: Arc<Meter>,
}

impl Client {
    /// Connects to the server at `url`, whose forms [`Options`] lists.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future gives up the connection.
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    pub async fn connect(url: &str) -> Result<Self> {
        Self::connect_with(url.parse()?).await
    }

    /// As [`connect`](Self::connect).
    ///
    /// # Cancel safety
    ///
    /// Dropping the future gives up the connection.
    pub async fn connect_with(options: Options) -> Result<Self> {
        let connection = Connection::connect(&options).await?;
        let calls = Rc::<RefCell<Calls>>::default();
        let driver =
            spawn(Driver { calls: calls.clone(), options: options.clone() }.run(connection));
        Ok(Self(Rc::new(Shared { calls, driver, options, meter: Arc::default() })))
    }

    /// A handle on the same connection for other threads. This core carries out its calls.
    pub fn to_send(&self) -> SendClient {
        SendClient::relayed_by(self.clone())
    }

    /// How the values of its direct calls and batches have travelled so far.
    pub fn traffic(&self) -> Traffic {
        self.0.meter.read()
    }

    pub(super) async fn submit(&self, submission: Submission) -> Result<Value> {
        let (result, grants) = Call::new(&self.0.calls, submission).await;
        if let Some(grants) = grants {
            release(grants).await;
        }
        result
    }

    pub(super) fn meter(&self) -> &Arc<Meter> {
        &self.0.meter
    }

    pub(super) fn calls(&self) -> &RefCell<Calls> {
        &self.0.calls
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Client").field(&self.0.options).finish()
    }
}
