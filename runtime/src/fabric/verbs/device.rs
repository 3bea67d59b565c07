//! Devices, and their limits.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::RawFd;
use std::ptr::NonNull;
use std::sync::Arc;

use super::sys::{self, Plain, ibv_device_cap_flags as Capability};

/// An RDMA device, from [`devices`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Device {
    /// Its name, such as `mlx5_0`.
    pub name: String,
    /// Its ports.
    pub ports: Vec<Port>,
    /// How many interrupts its completions can be spread over.
    pub completion_vectors: u32,
    /// Whether it has type 2 memory windows, without which every connection is
    /// [isolated](crate::fabric::Options::isolated).
    pub memory_windows: bool,
}

/// A port of a [`Device`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Port {
    /// Its number, from 1.
    pub number: u8,
    /// Whether its link is up.
    pub active: bool,
    /// Its active MTU, in bytes.
    pub mtu: u32,
}

/// The RDMA devices that this process can use. There are none if the kernel has no RDMA support.
///
/// # Errors
///
/// If a device does not answer.
pub fn devices() -> io::Result<Vec<Device>> {
    Context::all().iter().map(|context| Ok(context.describe()?.0)).collect()
}

/// What a device can do.
#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    pub(super) queue_depth: usize,
    pub(super) completions: usize,
    /// 0 if it has no shared receive queues.
    pub(super) shared_receives: usize,
    /// The most bytes in one work request.
    pub(super) message: usize,
    pub(super) registration: u64,
    /// Reads and atomics that a peer may have in flight, and that we may.
    pub(super) reads_in: u8,
    pub(super) reads_out: u8,
    pub(super) atomics: bool,
}

/// librdmacm's list of open devices, which stay open for as long as it is held.
struct List(NonNull<*mut sys::ibv_context>);

// SAFETY: the list is never changed, and any thread may free it.
unsafe impl Send for List {}
// SAFETY: as for `Send`.
unsafe impl Sync for List {}

impl Drop for List {
    fn drop(&mut self) {
        // SAFETY: invariant 1.
        unsafe { sys::rdma_free_devices(self.0.as_ptr()) };
    }
}

/// An open device.
#[derive(Clone)]
pub(super) struct Context {
    list: Arc<List>,
    index: usize,
}

impl Context {
    pub(super) fn all() -> Vec<Self> {
        let mut count = 0;
        // SAFETY: the call only writes to `count`.
        let list = NonNull::new(unsafe { sys::rdma_get_devices(&mut count) });
        let Some(list) = list.map(List).map(Arc::new) else { return Vec::new() };
        (0..count as usize).map(|index| Self { list: list.clone(), index }).collect()
    }

    pub(super) fn raw(&self) -> *mut sys::ibv_context {
        // SAFETY: the index is below the list's count.
        unsafe { self.list.0.add(self.index).read() }
    }

    /// The descriptor that is readable when the device has an event.
    pub(super) fn event_fd(&self) -> RawFd {
        // SAFETY: the context is open, and this field never changes.
        unsafe { (*self.raw()).async_fd }
    }

    pub(super) fn describe(&self) -> io::Result<(Device, Limits)> {
        let mut attr = sys::ibv_device_attr::zeroed();
        // SAFETY: the context is open, and the call only writes to `attr`.
        let (result, name, vectors) = unsafe {
            let name = sys::string(sys::ibv_get_device_name((*self.raw()).device));
            (sys::ibv_query_device(self.raw(), &mut attr), name, (*self.raw()).num_comp_vectors)
        };
        sys::done(result, &format!("query {name}"))?;
        let ports = (1..=attr.phys_port_cnt).map(|number| self.port(number));
        let (ports, messages): (Vec<_>, Vec<_>) = ports.collect::<io::Result<_>>()?;

        let count = |limit: i32| usize::try_from(limit).unwrap_or(0);
        let depth = |limit: i32| limit.clamp(0, u8::MAX.into()) as u8;
        let limits = Limits {
            queue_depth: count(attr.max_qp_wr),
            completions: count(attr.max_cqe),
            shared_receives: if attr.max_srq > 0 { count(attr.max_srq_wr) } else { 0 },
            message: messages.into_iter().filter(|&bytes| bytes > 0).min().unwrap_or(1 << 30),
            registration: attr.max_mr_size,
            reads_in: depth(attr.max_qp_rd_atom),
            reads_out: depth(attr.max_qp_init_rd_atom),
            atomics: attr.atomic_cap != sys::ibv_atomic_cap::IBV_ATOMIC_NONE,
        };
        let windows =
            Capability::IBV_DEVICE_MEM_WINDOW_TYPE_2A | Capability::IBV_DEVICE_MEM_WINDOW_TYPE_2B;
        let memory_windows = attr.device_cap_flags & windows.0 != 0 && attr.max_mw > 0;
        let completion_vectors = vectors.max(1) as u32;
        Ok((Device { name, ports, completion_vectors, memory_windows }, limits))
    }

    /// A port, and the most bytes that it moves in one work request.
    fn port(&self, number: u8) -> io::Result<(Port, usize)> {
        let mut attr = sys::ibv_port_attr::zeroed();
        // SAFETY: the context is open. One binding declares an older struct, which is a prefix of ours.
        let result = unsafe { sys::ibv_query_port(self.raw(), number, (&raw mut attr).cast()) };
        sys::done(result, "query a port")?;
        let active = attr.state == sys::ibv_port_state::IBV_PORT_ACTIVE;
        Ok((Port { number, active, mtu: 128 << attr.active_mtu.min(8) }, attr.max_msg_sz as usize))
    }
}
