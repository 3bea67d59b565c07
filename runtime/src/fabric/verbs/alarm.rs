//! A device's asynchronous events. Any core may read one, and tells the connections concerned.

#![allow(unsafe_code)]

use std::collections::HashMap;
use std::ffi::c_void;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};

use futures::task::AtomicWaker;
use parking_lot::Mutex;

use super::domain::Domain;
use super::sys::{self, ibv_event_type::*};
use crate::reactor::{Interest, Watch};

/// The alarms of a device's queue pairs, by number.
#[derive(Default)]
pub(super) struct Alarms(pub(super) Mutex<HashMap<u32, Arc<Alarm>>>);

/// What the device has said about one queue pair.
#[derive(Default)]
pub(super) struct Alarm {
    fault: OnceLock<&'static str>,
    drained: AtomicBool,
    waker: AtomicWaker,
}

impl Alarm {
    /// Resolves if the queue pair breaks in a way that no completion reports.
    pub(super) fn poll_fault(&self, cx: &Context<'_>) -> Poll<&'static str> {
        self.waker.register(cx.waker());
        self.fault.get().copied().map_or(Poll::Pending, Poll::Ready)
    }

    /// Resolves once the queue pair will take no more from its shared receive queue.
    pub(super) fn poll_drained(&self, cx: &Context<'_>) -> Poll<()> {
        self.waker.register(cx.waker());
        if self.drained.load(Ordering::Acquire) { Poll::Ready(()) } else { Poll::Pending }
    }

    fn raise(&self, fault: &'static str) {
        self.fault.get_or_init(|| fault);
        self.waker.wake();
    }
}

/// `ibv_async_event`, with its type as an integer: the bindings' enum may not know every value.
#[repr(C)]
struct Event {
    element: *mut c_void,
    kind: u32,
}

const _: () = assert!(size_of::<Event>() == size_of::<sys::ibv_async_event>());

/// The fault of every connection when a queue that they may share has failed.
pub(super) const DEVICE_FAILED: &str = "the RDMA device has failed";

/// Handles the device's events until the task is aborted, or the device is gone.
pub(super) fn listen(domain: Arc<Domain>) -> io::Result<impl Future<Output = ()>> {
    let fd = domain.context.event_fd();
    sys::set_nonblocking(fd)?;
    // A copy, because epoll takes each descriptor once, and a core may have several hubs.
    // SAFETY: the descriptor is open for as long as the context.
    let watch = Watch::new(unsafe { BorrowedFd::borrow_raw(fd) }.try_clone_to_owned()?)?;
    Ok(async move { while watch.io(Interest::Read, |_| handle_next(&domain)).await.is_ok() {} })
}

fn handle_next(domain: &Domain) -> io::Result<()> {
    let mut event = Event { element: std::ptr::null_mut(), kind: 0 };
    // SAFETY: the context is open, and the two structs have the same layout.
    if unsafe { sys::ibv_get_async_event(domain.context.raw(), (&raw mut event).cast()) } != 0 {
        return Err(io::Error::last_os_error());
    }
    let alarms = domain.alarms.0.lock();
    let is = |kind: sys::ibv_event_type| event.kind == kind as u32;
    // SAFETY: it is called only for events of a queue pair, which lives until they are acknowledged.
    let of_queue_pair = || alarms.get(&unsafe { (*event.element.cast::<sys::ibv_qp>()).qp_num });
    let raise = |fault| of_queue_pair().into_iter().for_each(|alarm| alarm.raise(fault));

    if is(IBV_EVENT_QP_ACCESS_ERR) {
        raise("the peer tried to access memory that it has no grant for");
    } else if is(IBV_EVENT_QP_REQ_ERR) {
        raise("the peer made an invalid request");
    } else if is(IBV_EVENT_QP_FATAL) {
        raise("the device reported a fatal error on the queue pair");
    } else if is(IBV_EVENT_QP_LAST_WQE_REACHED) {
        if let Some(alarm) = of_queue_pair() {
            alarm.drained.store(true, Ordering::Release);
            alarm.waker.wake();
        }
    } else if is(IBV_EVENT_DEVICE_FATAL) || is(IBV_EVENT_CQ_ERR) || is(IBV_EVENT_SRQ_ERR) {
        tracing::error!("RDMA device {} has failed: dropping its connections", domain.device.name);
        alarms.values().for_each(|alarm| alarm.raise(DEVICE_FAILED));
    } else if is(IBV_EVENT_PORT_ERR) {
        tracing::warn!("a port of RDMA device {} is down", domain.device.name);
    }
    // SAFETY: the event came from the call above, and is acknowledged once.
    unsafe { sys::ibv_ack_async_event((&raw mut event).cast()) };
    Ok(())
}
