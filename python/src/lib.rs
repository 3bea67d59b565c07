//! The native part of the Python package `rdma_kv`, which is its only user.
//!
//! A blocking command runs on a core that the calling thread itself drives ([`commands`], [`wire`]).
//! Batches and asyncio's calls run on threads of their own ([`channel`]), and come back as a
//! [`Pending`](pending::Pending). No thread of ours ever takes the GIL, and a caller waits without it.

mod bridge;
mod buffer;
mod channel;
mod commands;
mod error;
mod fork;
mod node;
mod pending;
mod registration;
mod target;
mod value;
mod wire;

use std::time::Duration;

use pyo3::prelude::*;

/// How long a thread waits before it lets Python handle its signals, such as Ctrl-C.
const SIGNAL_PERIOD: Duration = Duration::from_millis(50);

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    fork::watch();
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<channel::Channel>()?;
    module.add_class::<commands::Commands>()?;
    module.add_class::<node::Node>()?;
    module.add_class::<pending::Bell>()?;
    module.add_class::<pending::Pending>()?;
    module.add_class::<registration::Loan>()?;
    module.add_class::<registration::Span>()?;
    module.add_class::<target::Target>()?;
    module.add_class::<wire::Wire>()?;
    module.add_function(wrap_pyfunction!(buffer::prefer_huge_pages, module)?)?;
    module.add_function(wrap_pyfunction!(bridge::bridge, module)?)
}
