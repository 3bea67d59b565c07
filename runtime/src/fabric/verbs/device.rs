//! Devices, and their limits.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::RawFd;
use std::ptr::NonNull;
use std::sync::Arc;

use super::probe;
use super::sys::{self, Plain, ibv_device_cap_flags as Capability};

/// An RDMA device, from [`devices`]. What it can do has been found out by trying.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Device {
    /// Its name, such as `mlx5_0`.
    pub name: String,
    /// Its ports.
    pub ports: Vec<Port>,
    /// How many interrupts its completions can be spread over.
    pub completion_vectors: u32,
    /// Whether its type 2 memory windows work. Without them every connection is
    /// [isolated](crate::fabric::Options::isolated), unless it is
    /// [trusted](crate::fabric::Options::trusted).
    pub memory_windows: bool,
    /// Whether it has shared receive queues.
    pub shared_receives: bool,
    /// The most bytes that are sent inline, within a work request.
    pub inline_bytes: usize,
    /// Whether memory for bulk data is registered with relaxed ordering.
    pub relaxed_ordering: bool,
    /// Whether it speaks iWARP. There every read is copied, and a message that finds no receive
    /// ends its connection.
    pub iwarp: bool,
    /// Why no connection can use it, if so. The fields for what it can do are then not reliable.
    pub fault: Option<String>,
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
/// It blocks, and for longer the first time, when it tries each device out.
///
/// # Errors
///
/// If a device does not answer.
pub fn devices() -> io::Result<Vec<Device>> {
    let tried = |context| {
        let (mut device, mut limits) = Context::claims(context)?;
        let fault = probe::correct(context, &mut device, &mut limits).err();
        Ok(Device { fault: fault.map(|error| error.to_string()), ..device })
    };
    Context::all().iter().map(tried).collect()
}

/// What a device can do.
#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    pub(super) queue_depth: usize,
    pub(super) completions: usize,
    pub(super) shared_receives: usize,
    /// The most bytes in one work request.
    pub(super) message: usize,
    pub(super) registration: u64,
    /// The most bytes in one memory window.
    pub(super) window: usize,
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

    pub(super) fn name(&self) -> String {
        // SAFETY: the context is open, and its device's name never changes.
        unsafe { sys::string(sys::ibv_get_device_name((*self.raw()).device)) }
    }

    /// What the device says of itself.
    pub(super) fn claims(&self) -> io::Result<(Device, Limits)> {
        let (mut attr, name) = (sys::ibv_device_attr::zeroed(), self.name());
        // SAFETY: the context is open, and the call only writes to `attr`.
        let (result, vectors, kind) = unsafe {
            let (vectors, kind) =
                ((*self.raw()).num_comp_vectors, (*(*self.raw()).device).node_type);
            (sys::ibv_query_device(self.raw(), &mut attr), vectors, kind)
        };
        sys::done(result, &format!("query {name}"))?;
        let ports = (1..=attr.phys_port_cnt).map(|number| self.port(number));
        let (ports, messages): (Vec<_>, Vec<_>) = ports.collect::<io::Result<_>>()?;

        let count = |limit: i32| usize::try_from(limit).unwrap_or(0);
        let depth = |limit: i32| limit.clamp(0, u8::MAX.into()) as u8;
        let limits = Limits {
            queue_depth: count(attr.max_qp_wr),
            completions: count(attr.max_cqe),
            shared_receives: count(attr.max_srq_wr),
            message: messages.into_iter().filter(|&bytes| bytes > 0).min().unwrap_or(1 << 30),
            registration: attr.max_mr_size,
            window: 0,
            reads_in: depth(attr.max_qp_rd_atom),
            reads_out: depth(attr.max_qp_init_rd_atom),
            atomics: attr.atomic_cap != sys::ibv_atomic_cap::IBV_ATOMIC_NONE,
        };
        let windows =
            Capability::IBV_DEVICE_MEM_WINDOW_TYPE_2A | Capability::IBV_DEVICE_MEM_WINDOW_TYPE_2B;
        let device = Device {
            name,
            ports,
            completion_vectors: vectors.max(1) as u32,
            memory_windows: attr.device_cap_flags & windows.0 != 0 && attr.max_mw > 0,
            shared_receives: attr.max_srq > 0 && attr.max_srq_wr > 0,
            inline_bytes: 0,
            relaxed_ordering: false,
            iwarp: kind == sys::ibv_node_type::IBV_NODE_RNIC,
            fault: None,
        };
        Ok((device, limits))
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
