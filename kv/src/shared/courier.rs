//! The way to the task that takes the commands of `MIGRATE` to another server.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use futures::channel::{mpsc, oneshot};

/// Commands for another server, which has to answer each with one line.
pub(crate) struct Parcel {
    pub(crate) host: String,
    pub(crate) port: u16,
    /// The longest that the other server may keep any step waiting.
    pub(crate) patience: Duration,
    /// These come first, may be sent twice, and all have to succeed.
    pub(crate) greeting: Commands,
    pub(crate) commands: Commands,
}

#[derive(Default)]
pub(crate) struct Commands {
    pub(crate) bytes: Vec<u8>,
    pub(crate) count: usize,
}

/// How far a [`Parcel`] has got.
#[derive(Default)]
pub(crate) struct Receipt {
    /// For each command that has been answered, whether it has succeeded.
    pub(crate) accepted: Vec<bool>,
    /// The first thing that went wrong, as an error for the client.
    pub(crate) failure: Option<String>,
}

/// There is at most one parcel, since its sender has closed the gate.
pub(crate) struct Parcels {
    pub(crate) queue: mpsc::UnboundedReceiver<(Parcel, oneshot::Sender<Receipt>)>,
    pub(crate) open_connections: Arc<AtomicUsize>,
}

pub(crate) struct Courier {
    queue: mpsc::UnboundedSender<(Parcel, oneshot::Sender<Receipt>)>,
    /// Those that are kept for a next parcel.
    pub(crate) open_connections: Arc<AtomicUsize>,
}

impl Commands {
    pub(crate) fn push(&mut self, words: &[&[u8]]) {
        rdma_kv_protocol::resp::encode_command(&mut self.bytes, words);
        self.count += 1;
    }
}

impl Courier {
    pub(super) fn new() -> (Self, Parcels) {
        let ((sender, queue), open_connections) = (mpsc::unbounded(), Arc::default());
        let parcels = Parcels { queue, open_connections: Arc::clone(&open_connections) };
        (Self { queue: sender, open_connections }, parcels)
    }

    pub(crate) async fn send(&self, parcel: Parcel) -> Receipt {
        let (done, receipt) = oneshot::channel();
        // A parcel that cannot be sent is dropped, and `receipt` learns of that.
        let _ = self.queue.unbounded_send((parcel, done));
        let failure = Some("IOERR the server is shutting down".into());
        receipt.await.unwrap_or(Receipt { accepted: Vec::new(), failure })
    }
}
