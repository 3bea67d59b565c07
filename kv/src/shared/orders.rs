//! What a command may ask of the server itself.

use std::io;

use futures::channel::{mpsc, oneshot};

use crate::config::settings::Assignment;

pub(crate) enum Order {
    /// A change of settings, some of which say where to listen.
    Rebind(Vec<Assignment>),
    /// Loading the snapshot file in place of the data, after saving that if `saves`.
    Reload {
        saves: bool,
    },
    ShutDown(Farewell),
}

/// The options of `SHUTDOWN`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Farewell {
    /// `None` to save if there are `save` rules.
    pub(crate) save: Option<bool>,
    /// Whether not to wait for replicas.
    pub(crate) now: bool,
    /// Whether to stop even if the save fails.
    pub(crate) force: bool,
    /// Whether to have a replica in the cluster take over.
    pub(crate) hands_over: bool,
}

/// Whom to tell how an order went.
type Report = oneshot::Sender<io::Result<()>>;

/// The orders that have yet to be carried out. There is at most one for each client, which waits
/// for its answer.
pub(crate) type Orders = mpsc::UnboundedReceiver<(Order, Report)>;

/// The way to the task that owns the listeners.
pub(crate) struct Supervisor(mpsc::UnboundedSender<(Order, Report)>);

impl Supervisor {
    pub(super) fn new() -> (Self, Orders) {
        let (sender, orders) = mpsc::unbounded();
        (Self(sender), orders)
    }

    /// Moves the listeners to where the new settings say and then adopts those, or does neither.
    pub(crate) fn rebind(
        &self,
        assignments: Vec<Assignment>,
    ) -> impl Future<Output = io::Result<()>> + use<> {
        self.order(Order::Rebind(assignments))
    }

    /// Resolves once the data is that of the file.
    pub(crate) fn reload(&self, saves: bool) -> impl Future<Output = io::Result<()>> + use<> {
        self.order(Order::Reload { saves })
    }

    /// Resolves once the server has stopped, or has found that it must not.
    pub(crate) fn shut_down(
        &self,
        farewell: Farewell,
    ) -> impl Future<Output = io::Result<()>> + use<> {
        self.order(Order::ShutDown(farewell))
    }

    fn order(&self, order: Order) -> impl Future<Output = io::Result<()>> + use<> {
        let (done, outcome) = oneshot::channel();
        // An order that cannot be sent is dropped, and `outcome` learns of that.
        let _ = self.0.unbounded_send((order, done));
        async {
            outcome.await.map_err(|_| {
                io::Error::new(io::ErrorKind::NotConnected, "the server has shut down")
            })?
        }
    }
}
