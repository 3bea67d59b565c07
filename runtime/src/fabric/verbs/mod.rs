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

mod alarm;
mod cm;
mod cm_events;
mod connection;
mod cq;
mod device;
mod domain;
mod handshake;
mod hub;
mod keys;
mod mechanisms;
mod qp;
mod receives;
mod send_queue;
mod staging;
mod sys;
mod work;

use std::cell::RefCell;
use std::rc::Weak;

pub use self::device::{Device, Port, devices};
pub(super) use self::handshake::{ConnectRequest, Listener, connect};
pub(super) use self::keys::{Registrations, register_everywhere};

/// What a core has open. Each lives for as long as a listener or a connection needs it.
#[derive(Default)]
pub(super) struct Local {
    events: RefCell<Weak<cm_events::Events>>,
    hubs: RefCell<Vec<Weak<hub::Hub>>>,
}
