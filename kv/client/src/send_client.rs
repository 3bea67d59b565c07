//! The handle for other threads, whose calls a core carries out.

use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use futures::channel::{mpsc, oneshot};
use futures::future::{Either, LocalBoxFuture, select};
use futures::{FutureExt, StreamExt};
use rdma_kv_runtime::{Builder, spawn};

use super::calls::shut_down;
use super::traffic::Meter;
use super::typed::Request;
use super::{Client, Error, Options, Result, Traffic, Value};

/// A [`Client`] for any thread and any executor. It and its futures are `Send`.
///
/// It may have [several connections](Options::connections), each on a thread of its own. Commands then
/// go over the first, in order. Direct calls and batches go over whichever has the least to move, so
/// they are in no order with calls that are still under way. In a [cluster](Client#clusters), each
/// thread has its own connection to each node.
///
/// # Cancel safety
///
/// As for [`Client`], but a call that is dropped ends a moment later. To learn when the memory of a
/// direct call is yours again, make it a [`Transfer`](super::Transfer) and cancel that.
#[derive(Clone)]
pub struct SendClient(Arc<[Lane]>);

/// One connection, as other threads see it.
pub(super) struct Lane {
    /// Holds one entry for each call that was made since the connection's core last ran.
    errands: mpsc::UnboundedSender<Errand>,
    /// The bytes that it has been given to move, and has not moved yet.
    load: Arc<AtomicUsize>,
    meter: Arc<Meter>,
    is_cluster: bool,
}

type Errand = Box<dyn FnOnce(Client) -> LocalBoxFuture<'static, ()> + Send>;

/// Some of a lane's load, until it is dropped.
pub(super) struct Load(Arc<AtomicUsize>, usize);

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
        let mut lanes = Vec::new();
        // One after another, so that the server gives each to another of its cores.
        for index in 0..options.connection_count()? {
            lanes.push(Lane::connect(options.clone(), index as u32).await?);
        }
        Ok(Self(lanes.into()))
    }

    /// As [`Client::is_cluster`].
    pub fn is_cluster(&self) -> bool {
        self.0[0].is_cluster
    }

    /// As [`Client::traffic`], over all its connections.
    pub fn traffic(&self) -> Traffic {
        self.0.iter().map(|lane| lane.meter.read()).fold(Traffic::default(), Traffic::plus)
    }

    pub(super) fn relayed_by(client: Client) -> Self {
        let (lane, relay) = Lane::of(client);
        spawn(relay);
        Self([lane].into())
    }

    pub(super) fn lanes(&self) -> &[Lane] {
        &self.0
    }

    /// The lane that has the least to move, which is then counted as having `bytes` more.
    pub(super) fn least_loaded(&self, bytes: usize) -> (&Lane, Load) {
        /// What a call weighs besides its bytes.
        const CALL: usize = 4 << 10;
        let lane = self.0.iter().min_by_key(|lane| lane.load.load(Relaxed)).unwrap_or(&self.0[0]);
        lane.load.fetch_add(bytes + CALL, Relaxed);
        (lane, Load(lane.load.clone(), bytes + CALL))
    }

    pub(super) async fn submit(&self, request: Request) -> Result<Value> {
        self.0[0].run(async move |client: Client| client.submit(request).await).await
    }
}

impl Lane {
    /// Each has a runtime to itself, since one with a core for each CPU would pin them.
    async fn connect(options: Options, index: u32) -> Result<Self> {
        let runtime = Builder::new().cores(1).completion_vector(Some(index)).build();
        let runtime = runtime.map_err(Error::Unsent)?;
        let (handle, (report, connected)) = (runtime.handle().clone(), oneshot::channel());
        handle.spawn_on(0, async move || {
            // Dropped on its own core, it shuts down without blocking anybody.
            let _runtime = runtime;
            match Client::connect_with(options).await.map(Self::of) {
                Ok((lane, relay)) => {
                    drop(report.send(Ok(lane)));
                    relay.await;
                }
                Err(error) => drop(report.send(Err(error))),
            }
        });
        connected.await.map_err(|_| Error::Unsent(shut_down()))?
    }

    /// With the future that carries out its calls, until it has been dropped and they have ended.
    fn of(client: Client) -> (Self, impl Future<Output = ()>) {
        let ((errands, inbox), meter) = (mpsc::unbounded::<Errand>(), client.meter().clone());
        let is_cluster = client.is_cluster();
        let relay = inbox.for_each_concurrent(None, move |errand| errand(client.clone()));
        (Self { errands, load: Arc::default(), meter, is_cluster }, relay)
    }

    /// Has its core run `errand` to the end. If there is no core any more, that is only dropped.
    pub(super) fn start<F>(&self, errand: impl FnOnce(Client) -> F + Send + 'static) -> Result<()>
    where
        F: Future<Output = ()> + 'static,
    {
        let errand: Errand = Box::new(|client| errand(client).boxed_local());
        self.errands.unbounded_send(errand).map_err(|_| Error::Unsent(shut_down()))
    }

    /// Has its core run `call`, which is dropped there if the future is.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        call: impl AsyncFnOnce(Client) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (mut caller, reply) = oneshot::channel();
        self.start(async move |client| {
            if let Either::Right((result, _)) =
                select(caller.cancellation(), pin!(call(client))).await
            {
                drop(caller.send(result));
            }
        })?;
        reply.await.map_err(|_| Error::Unanswered(shut_down()))?
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

impl fmt::Debug for SendClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SendClient").finish_non_exhaustive()
    }
}
