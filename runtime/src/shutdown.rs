//! Shutting a runtime down, in four steps:
//!
//! 1. [`shutdown_requested`] resolves, and the program's tasks get the grace period to finish.
//! 2. Once every core is through that, the remaining ones are dropped.
//! 3. Dropped connections get [`LINGER`] to deliver what was written to them.
//! 4. Everything else is dropped, and the devices and the kernel give up their buffers.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::Shared;
use parking_lot::Mutex;

use crate::Handle;
use crate::event_loop::Core;
use crate::executor::Role;
use crate::time::{sleep, timeout};

/// How long a peer that does not read can delay the exit.
const LINGER: Duration = Duration::from_secs(2);

/// How often a core that is shutting down looks whether its tasks have ended.
const CHECK_PERIOD: Duration = Duration::from_millis(1);

/// Resolves when the runtime begins to shut down: its main future has returned, or its
/// [`Runtime`](crate::Runtime) is being dropped. The task then has the
/// [grace period](crate::Builder::grace_period) to finish.
///
/// # Cancel safety
///
/// Cancel safe: it only observes.
///
/// # Panics
///
/// Outside a runtime.
pub async fn shutdown_requested() {
    Handle::current().shutdown().requested.opened().await;
}

#[derive(Default)]
pub(crate) struct Shutdown {
    requested: Latch,
    /// Each core holds this shut until it is through the grace period.
    grace_over: Latch,
}

impl Shutdown {
    /// Every core takes its ticket before shutdown is requested.
    pub(crate) fn ticket(&self) -> Hold {
        self.grace_over.hold.lock().clone()
    }

    pub(crate) fn request(&self) {
        self.grace_over.release();
        self.requested.release();
    }

    /// Waits for the request, and takes `core` through the first three steps.
    pub(crate) async fn follow(&self, core: &Core, ticket: Hold) {
        self.requested.opened().await;
        wait_for(core, Role::User, core.handle().settings().grace_period).await;
        drop(ticket);
        self.grace_over.opened().await;

        core.executor().cancel(Role::User);
        wait_for(core, Role::User, LINGER).await;
        wait_for(core, Role::Cleanup, LINGER).await;
    }
}

async fn wait_for(core: &Core, role: Role, limit: Duration) {
    let ended = async {
        crate::yield_now().await;
        while core.executor().has_tasks(role) {
            sleep(CHECK_PERIOD).await;
        }
    };
    // Whatever has not ended by then is dropped by the next step.
    let _ = timeout(limit, ended).await;
}

/// Keeps a [`Latch`] shut.
pub(crate) type Hold = Option<Arc<oneshot::Sender<()>>>;

/// Opens, for every thread, once it is released and no [`Hold`] is left.
struct Latch {
    hold: Mutex<Hold>,
    open: Shared<oneshot::Receiver<()>>,
}

impl Default for Latch {
    fn default() -> Self {
        let (hold, open) = oneshot::channel();
        Self { hold: Mutex::new(Some(Arc::new(hold))), open: open.shared() }
    }
}

impl Latch {
    fn release(&self) {
        self.hold.lock().take();
    }

    async fn opened(&self) {
        let _ = self.open.clone().await;
    }
}
