//! The two handles on a shared connection.

use std::cell::RefCell;
use std::fmt;
use std::pin::pin;
use std::rc::Rc;

use futures::StreamExt;
use futures::channel::{mpsc, oneshot};
use futures::future::{Either, select};
use rdma_kv_runtime::{Builder, JoinHandle, spawn};

use super::calls::{Call, Calls, Submission, shut_down};
use super::driver::Driver;
use super::grants::release;
use super::{Connection, Error, Options, Result, Value};

/// A connection that any number of tasks on one core share. Clones share it too.
///
/// Calls go out in the order in which they are first polled, and those that are made together go in
/// one write. A blocking command holds up every call behind it, so give it a [`Connection`].
///
/// If the connection is lost, every call under way fails: with [`Error::Unanswered`] if it may have
/// run, and otherwise with [`Error::Unsent`]. **No command is ever sent twice.** The next call makes
/// a new connection.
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
        Ok(Self(Rc::new(Shared { calls, driver, options })))
    }

    /// A handle on the same connection for other threads. This core carries out its calls.
    pub fn to_send(&self) -> SendClient {
        let (sender, inbox) = mpsc::unbounded();
        spawn(self.clone().relay(inbox));
        SendClient(sender)
    }

    pub(super) async fn submit(&self, submission: Submission) -> Result<Value> {
        let (result, grants) = Call::new(&self.0.calls, submission).await;
        if !grants.is_empty() {
            release(grants).await;
        }
        result
    }

    pub(super) fn calls(&self) -> &RefCell<Calls> {
        &self.0.calls
    }

    /// Carries out the calls of other threads, until they have no handle left.
    async fn relay(self, inbox: mpsc::UnboundedReceiver<Relayed>) {
        let carry_out = async |(submission, mut caller): Relayed| {
            let call = pin!(self.submit(submission));
            if let Either::Right((result, _)) = select(caller.cancellation(), call).await {
                let _ = caller.send(result);
            }
        };
        inbox.for_each_concurrent(None, carry_out).await;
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

type Relayed = (Submission, oneshot::Sender<Result<Value>>);

/// A [`Client`] for any thread and any executor. It and its futures are `Send`.
///
/// # Cancel safety
///
/// As for [`Client`].
#[derive(Clone)]
pub struct SendClient(
    /// Holds one entry for each call that was made since the client's core last ran.
    mpsc::UnboundedSender<Relayed>,
);

impl SendClient {
    /// Connects to the server at `url`, on a thread of its own that ends with the last clone.
    /// The caller needs no rdma-kv runtime.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future gives up the connection.
    pub async fn connect(url: &str) -> Result<Self> {
        Self::connect_with(url.parse()?).await
    }

    /// As [`connect`](Self::connect).
    ///
    /// # Cancel safety
    ///
    /// Dropping the future gives up the connection.
    pub async fn connect_with(options: Options) -> Result<Self> {
        let runtime = Builder::new().cores(1).build().map_err(Error::Unsent)?;
        let (handle, (sender, inbox), (report, connected)) =
            (runtime.handle().clone(), mpsc::unbounded(), oneshot::channel());
        handle.spawn_on(0, async move || {
            // Dropped on its own core, it shuts down without blocking anybody.
            let _runtime = runtime;
            match Client::connect_with(options).await {
                Ok(client) => {
                    drop(report.send(Ok(())));
                    client.relay(inbox).await;
                }
                Err(error) => drop(report.send(Err(error))),
            }
        });
        connected.await.map_err(|_| Error::Unsent(shut_down()))??;
        Ok(Self(sender))
    }

    pub(super) async fn submit(&self, submission: Submission) -> Result<Value> {
        let (caller, reply) = oneshot::channel();
        self.0.unbounded_send((submission, caller)).map_err(|_| Error::Unsent(shut_down()))?;
        reply.await.map_err(|_| Error::Unanswered(shut_down()))?
    }
}

impl fmt::Debug for SendClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SendClient").finish_non_exhaustive()
    }
}
