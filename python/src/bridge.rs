//! A connection's bare byte stream behind a socket, for the asyncio forms of valkey-py and redis-py.
//!
//! An event loop waits only on descriptors, so another thread has to watch the fabric and wake it with
//! a system call. That call may as well carry the bytes.

use std::io;
use std::os::fd::IntoRawFd;
use std::os::unix::net;
use std::pin::pin;

use futures::future::select;
use futures::io::{AsyncReadExt, BufReader, copy_buf};
use parking_lot::Mutex;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use rdma_kv_runtime::net::UnixStream;
use rdma_kv_runtime::{Builder, Runtime, spawn};

use crate::fork::Unforked;
use crate::pending::Pending;
use crate::target::Target;
use crate::wire::{READ_SIZE, open};

/// The one thread that serves all bridges. It is locked only with the GIL held, so never at a fork.
static RUNTIME: Mutex<Option<Unforked<Runtime>>> = Mutex::new(None);

/// Connects, and results in the descriptor of a socket that stands for the connection.
#[pyfunction]
pub(crate) fn bridge(target: &Target, limit: f64) -> PyResult<Pending> {
    let (options, runtime) = (target.options()?, &mut *RUNTIME.lock());
    let runtime = match runtime {
        Some(known) if known.own().is_some() => known,
        _ => runtime.insert(Unforked::new(Builder::new().cores(1).build()?)),
    };
    let opened = runtime.get()?.handle().spawn_on(0, async move || {
        let (ours, theirs) = net::UnixStream::pair()?;
        let (from_server, mut to_server) = open(options, limit).await?.split();
        let (from_program, mut to_program) = UnixStream::from_std(ours)?.split();
        spawn(async move {
            let up = copy_buf(BufReader::with_capacity(READ_SIZE, from_program), &mut to_server);
            let down = copy_buf(BufReader::with_capacity(READ_SIZE, from_server), &mut to_program);
            // However either ends, the other end learns of it as a hang-up.
            select(pin!(up), pin!(down)).await;
        });
        io::Result::Ok(theirs)
    });
    Ok(Pending::new(opened, |py, socket| {
        socket.map_err(io::Error::from)??.into_raw_fd().into_py_any(py)
    }))
}
