//! Keeping a forked child away from its parent's connections.
//!
//! The child has none of the parent's threads and none of its shared or registered memory, so it must
//! neither use nor drop anything that points to those.

#![allow(unsafe_code)]

use std::mem;
use std::sync::Once;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use pyo3::prelude::*;

use crate::error::ForkError;

/// Counts the forks between the first process and this one, from 1. It is cheaper to read than a pid.
static GENERATION: AtomicU32 = AtomicU32::new(1);

/// The generation that first used RDMA, or 0.
static RDMA_USER: AtomicU32 = AtomicU32::new(0);

pub(crate) fn watch() {
    extern "C" fn in_child() {
        GENERATION.fetch_add(1, Relaxed);
    }
    static ONCE: Once = Once::new();
    // SAFETY: the handler only changes an atomic, and an extension module is never unloaded.
    ONCE.call_once(|| _ = unsafe { libc::pthread_atfork(None, None, Some(in_child)) });
}

/// Fails in the child of a process that has used RDMA, whose open devices it would share.
pub(crate) fn claim_rdma() -> PyResult<()> {
    let generation = GENERATION.load(Relaxed);
    match RDMA_USER.compare_exchange(0, generation, Relaxed, Relaxed) {
        Err(user) if user != generation => Err(ForkError::new_err(
            "RDMA cannot be used in a child that was forked after its parent had used it: \
             start processes with multiprocessing's 'spawn' method, or fork before connecting",
        )),
        _ => Ok(()),
    }
}

/// A value that only the process which made it can use. A child leaks it.
pub(crate) struct Unforked<T> {
    generation: u32,
    /// `None` only while it is dropped.
    value: Option<T>,
}

impl<T> Unforked<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { generation: GENERATION.load(Relaxed), value: Some(value) }
    }

    /// `None` in a child.
    pub(crate) fn own(&self) -> Option<&T> {
        self.value.as_ref().filter(|_| self.generation == GENERATION.load(Relaxed))
    }

    pub(crate) fn get(&self) -> PyResult<&T> {
        self.own().ok_or_else(|| {
            ForkError::new_err("this client was made before a fork: make a new one in the child")
        })
    }
}

impl<T> Drop for Unforked<T> {
    fn drop(&mut self) {
        if self.own().is_none() {
            mem::forget(self.value.take());
        }
    }
}
