//! Charging queues to the locked-memory limit, by registering as much memory as a card's would take.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::sync::Mutex;

use rdma_sys::{ibv_context, ibv_mr, ibv_pd};

use crate::Profile;
use crate::calls::{fail, real};

/// By the address of the queue that it stands for.
static CHARGED: Mutex<BTreeMap<usize, Ballast>> = Mutex::new(BTreeMap::new());

struct Ballast {
    domain: *mut ibv_pd,
    mr: *mut ibv_mr,
    _memory: Vec<u8>,
}

// SAFETY: any thread may free either object.
unsafe impl Send for Ballast {}

/// Calls `create`, unless the card pins its queues and the limit has no room for `bytes`.
///
/// # Safety
///
/// `context` is open.
pub(crate) unsafe fn charged<T>(
    context: *mut ibv_context,
    bytes: usize,
    create: impl FnOnce() -> *mut T,
) -> *mut T {
    if !Profile::chosen().pins_queues {
        return create();
    }
    let mut memory = vec![0; bytes];
    // SAFETY: the caller's promise, and `Ballast` keeps the memory for as long as its registration.
    let ballast = unsafe {
        let domain = real::ibv_alloc_pd(context);
        assert!(!domain.is_null(), "Soft-RoCE has a protection domain to spare");
        let mr = real::ibv_reg_mr(domain, memory.as_mut_ptr().cast(), bytes, 0);
        Ballast { domain, mr, _memory: memory }
    };
    if ballast.mr.is_null() {
        drop(ballast);
        return fail(libc::ENOMEM);
    }
    let queue = create();
    if !queue.is_null() {
        CHARGED.lock().unwrap().insert(queue.addr(), ballast);
    }
    queue
}

pub(crate) fn refund<T>(queue: *mut T) {
    CHARGED.lock().unwrap().remove(&queue.addr());
}

impl Drop for Ballast {
    fn drop(&mut self) {
        // SAFETY: both are ours, and are not used again.
        unsafe {
            if !self.mr.is_null() {
                real::ibv_dereg_mr(self.mr);
            }
            real::ibv_dealloc_pd(self.domain);
        }
    }
}
