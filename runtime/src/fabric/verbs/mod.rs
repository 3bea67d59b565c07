//! The RDMA fabric, on libibverbs and librdmacm.
//!
//! The lower layer wraps one verbs object per module, and holds all the unsafe code but the posting
//! of buffers. Its invariants:
//!
//! 1. A wrapper is the only owner of its object, and destroys it when dropped.
//! 2. A wrapper keeps alive every object that its own was made from, so they go in the right order.
//! 3. Memory named in a posted work request stays allocated and registered, and the program makes no
//!    slice of it that conflicts with the device, until the request completes or its queue is gone.
//!
//! The upper layer is safe. A [`Hub`](hub::Hub) polls one completion queue for its core, and hands
//! each completion to its [`Connection`](connection::Connection).
//!
//! Registering memory and allocating windows block, and on a card for long. No core does either while
//! it serves: it has [another thread](off_core) do it.

mod alarm;
mod cm;
mod cm_events;
mod connection;
mod cq;
mod device;
mod domain;
mod grants;
mod handshake;
mod hub;
mod keys;
mod mechanisms;
mod parts;
mod paths;
mod probe;
mod qp;
mod receives;
mod registrations;
mod send_queue;
mod sizes;
mod staging;
mod supervisor;
mod sys;
mod window;
mod work;

use std::cell::RefCell;
use std::io;
use std::rc::Weak;

pub use self::device::{Device, Port, devices};
pub(super) use self::handshake::{ConnectRequest, Listener, connect};
pub(super) use self::registrations::{Registrations, register_everywhere, register_like};
use crate::event_loop::Core;
use crate::reactor::shut_down;

/// What a core has open. Each lives for as long as a listener or a connection needs it.
#[derive(Default)]
pub(super) struct Local {
    events: RefCell<Weak<cm_events::Events>>,
    hubs: RefCell<Vec<Weak<hub::Hub>>>,
}

/// Starts `job` on a thread where it may block. It runs whether or not the future is polled.
fn off_core<T: Send + 'static>(
    job: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> impl Future<Output = io::Result<T>> + Send + 'static {
    let job = Core::try_with(|core| core.handle().spawn_blocking(job));
    async { job.ok_or_else(shut_down)?.await? }
}

/// Likewise, for a job that nobody waits for. Where this thread is no core, the job is only dropped.
fn detach(job: impl FnOnce() + Send + 'static) {
    Core::try_with(|core| core.handle().spawn_blocking(job));
}

fn copy_of(error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), error.to_string())
}
