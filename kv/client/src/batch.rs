//! Many values in one round trip, with an outcome for each key and a safe way to give up.

use std::fmt;
use std::ops::RangeBounds;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use futures::channel::oneshot;
use rdma_kv_runtime::fabric::Region;
use rdma_kv_runtime::spawn;

use super::calls::shut_down;
use super::receipt::Receipt;
use super::shipment::{Item, Shipment, Verb};
use super::{Client, Error, Result, SendClient, SetOptions, ToArg};

/// A batch is cut into commands of about this many bytes. More would hold up the calls behind them,
/// and overshoot the server's `maxmemory`. Fewer are not worth a connection of their own.
const COMMAND_BYTES: std::ops::RangeInclusive<usize> = 256 << 10..=16 << 20;

/// The most keys and ranges together in one command, and so the most ranges of one value.
const COMMAND_PARTS: usize = 16 << 10;

/// Keys, each with the memory that its value comes from or goes to. It may be of any size, and in
/// a cluster its keys may be in any slots.
#[derive(Clone, Default)]
pub struct Batch(Vec<Item>);

impl Batch {
    /// One with no keys.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a key, whose value is these ranges one after another.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if a range is not within its region, or there are over 16,384.
    pub fn push<'a>(
        &mut self,
        key: impl ToArg,
        ranges: impl IntoIterator<Item = (&'a Region, impl RangeBounds<usize>)>,
    ) -> Result<()> {
        let item = Item::new(key, ranges)?;
        if item.parts.len() > COMMAND_PARTS {
            return Err(Error::Invalid(format!("a value has at most {COMMAND_PARTS} ranges")));
        }
        self.0.push(item);
        Ok(())
    }

    /// Cuts it into shipments for this many connections, and has `dispatch` start each.
    fn start<T>(
        self,
        verb: Verb,
        connections: usize,
        read: fn(Option<usize>) -> T,
        dispatch: impl Fn(Errand),
    ) -> Transfer<T> {
        let share = self.0.iter().map(Item::len).sum::<usize>().div_ceil(connections);
        let share = share.clamp(*COMMAND_BYTES.start(), *COMMAND_BYTES.end());
        let (mut items, mut legs) = (self.0.into_iter().peekable(), Vec::new());
        while let Some(first) = items.next() {
            let ((report, outcome), (cancel, cancelled)) = (oneshot::channel(), oneshot::channel());
            let (checked, mut bytes, mut parts) =
                (first.check(verb), first.len(), first.parts.len());
            let mut shipment = Shipment::new(verb, vec![first]);
            while let Some(item) = items.next_if(|item| {
                (bytes, parts) = (bytes + item.len(), parts + 1 + item.parts.len());
                bytes <= share
                    && parts < COMMAND_PARTS
                    && checked.is_ok()
                    && item.check(verb).is_ok()
            }) {
                shipment.items.push(item);
            }
            legs.push(Leg { keys: shipment.items.len(), outcome, cancel: Some(cancel) });
            match checked {
                Ok(()) => dispatch(Errand { shipment, cancelled, report }),
                Err(error) => drop(report.send(Err(error))),
            }
        }
        Transfer { legs, ended: 0, receipt: Vec::new(), read }
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Batch({} keys)", self.0.len())
    }
}

/// A batch that is under way. It resolves to the outcome of each key, in the order of the batch.
///
/// **Once it has resolved, nothing reads or writes the batch's memory any more**, whether its keys have
/// succeeded, failed or timed out. Until then the memory is the transfer's, and its keys are in no order
/// with the client's other calls.
///
/// # Cancel safety
///
/// To give up, call [`cancel`](Self::cancel) and await it. Dropping it cancels it too, and then nobody
/// tells you when that has taken effect. Either way, the other calls of the client go on.
#[must_use = "dropping a transfer cancels it"]
pub struct Transfer<T> {
    legs: Vec<Leg>,
    /// How many of those are in the receipt.
    ended: usize,
    receipt: Receipt,
    read: fn(Option<usize>) -> T,
}

/// The caller's end of one shipment.
struct Leg {
    keys: usize,
    outcome: oneshot::Receiver<Result<Receipt>>,
    /// Dropping it cancels the shipment.
    cancel: Option<oneshot::Sender<()>>,
}

/// The connection's end.
struct Errand {
    shipment: Shipment,
    cancelled: oneshot::Receiver<()>,
    report: oneshot::Sender<Result<Receipt>>,
}

impl<T> Transfer<T> {
    /// Has it resolve as soon as it can. Keys that have not been sent fail as
    /// [`Unsent`](Error::Unsent), and the others run to their end. If those have no answer for half a
    /// second, their connection is ended, unless another call is waiting on it too.
    pub fn cancel(&mut self) {
        self.legs.iter_mut().for_each(|leg| leg.cancel = None);
    }
}

impl<T> Future for Transfer<T> {
    type Output = Vec<Result<T>>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        while let Some(leg) = this.legs.get_mut(this.ended) {
            match ready!(leg.outcome.poll_unpin(cx))
                .unwrap_or_else(|_| Err(Error::Unanswered(shut_down())))
            {
                Ok(receipt) => this.receipt.extend(receipt),
                Err(error) => this.receipt.extend((0..leg.keys).map(|_| Err(error.duplicate()))),
            }
            this.ended += 1;
        }
        Poll::Ready(this.receipt.drain(..).map(|outcome| outcome.map(this.read)).collect())
    }
}

impl<T> fmt::Debug for Transfer<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transfer").finish_non_exhaustive()
    }
}

impl Errand {
    async fn run(self, client: Client) {
        /// If the runtime shuts down, the server's access has to end before the caller hears of it.
        struct Reporter<'a>(&'a Client, Option<oneshot::Sender<Result<Receipt>>>);

        impl Drop for Reporter<'_> {
            fn drop(&mut self) {
                if self.1.is_some() {
                    self.0.close();
                }
            }
        }

        let mut reporter = Reporter(&client, Some(self.report));
        let outcome = client.ship(self.shipment, self.cancelled).await;
        reporter.1.take().map(|report| report.send(outcome));
    }
}

impl Client {
    fn start<T>(&self, batch: Batch, verb: Verb, read: fn(Option<usize>) -> T) -> Transfer<T> {
        batch.start(verb, 1, read, |errand| drop(spawn(errand.run(self.clone()))))
    }
}

impl SendClient {
    fn start<T>(&self, batch: Batch, verb: Verb, read: fn(Option<usize>) -> T) -> Transfer<T> {
        batch.start(verb, self.lanes().len(), read, |errand| {
            let (lane, load) = self.least_loaded(errand.shipment.len());
            // If it cannot start, the errand is dropped, which its leg reports.
            let _ = lane.start(async move |client| {
                errand.run(client).await;
                drop(load);
            });
        })
    }
}

macro_rules! batches {
    ($($handle:ty),*) => {$(
        impl $handle {
            /// Starts to write the value of each key into its ranges, from the first byte on.
            ///
            /// A key's outcome is the length of its value, `None` if it is missing or holds no string,
            /// or [`Error::TooSmall`], for which nothing is written. The ranges of a key that has
            /// failed in another way may hold a part of its value. Values take the way that
            /// [`get_into`](Self::get_into) describes.
            pub fn get_batch(&self, batch: Batch) -> Transfer<Option<usize>> {
                self.start(batch, Verb::GetEach, |len| len)
            }

            /// Starts to set each key to the bytes of its ranges.
            ///
            /// A key's outcome is whether it was set, which is false only if it was not
            /// [new](SetOptions::only_if_new). Each is set to all of its bytes or not at all, but they
            /// are not set at one moment, or in any order.
            pub fn set_batch(&self, batch: Batch, options: SetOptions) -> Transfer<bool> {
                self.start(batch, Verb::SetEach(options), |len| len.is_some())
            }
        }
    )*};
}

batches!(Client, SendClient);
