//! Protection domains, memory regions and memory windows.

#![allow(unsafe_code)]

use std::io;
use std::ptr::NonNull;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::alarm::Alarms;
use super::device::{Context, Device, Limits};
use super::sys::{self, ibv_access_flags as Flags};
use crate::fabric::memory::{Mapping, size_text};
use crate::fabric::{Access, usage};

/// The domain of each device that is in use. All cores share it, so memory is pinned only once.
static SHARED: Mutex<Vec<Weak<Domain>>> = Mutex::new(Vec::new());

/// A protection domain.
pub(super) struct Domain {
    raw: NonNull<sys::ibv_pd>,
    pub(super) context: Context,
    pub(super) device: Device,
    pub(super) limits: Limits,
    /// The same for all the domains of a device.
    pub(super) alarms: Arc<Alarms>,
}

// SAFETY: libibverbs allows every call on a domain from any thread, at any time.
unsafe impl Send for Domain {}
// SAFETY: as for `Send`.
unsafe impl Sync for Domain {}

impl Domain {
    /// The shared domain of the device that librdmacm knows as `context`.
    pub(super) fn shared(context: *mut sys::ibv_context) -> io::Result<Arc<Self>> {
        let mut shared = SHARED.lock();
        shared.retain(|domain| domain.strong_count() > 0);
        let mut open = shared.iter().filter_map(Weak::upgrade);
        if let Some(domain) = open.find(|domain| domain.context.raw() == context) {
            return Ok(domain);
        }
        let context = Context::all().into_iter().find(|open| open.raw() == context);
        let gone = || io::Error::new(io::ErrorKind::NotFound, "the RDMA device was removed");
        let domain = Self::new(context.ok_or_else(gone)?, Arc::default())?;
        shared.push(Arc::downgrade(&domain));
        Ok(domain)
    }

    pub(super) fn all_shared() -> Vec<Arc<Self>> {
        SHARED.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Another domain on the same device.
    pub(super) fn sibling(&self) -> io::Result<Arc<Self>> {
        Self::new(self.context.clone(), self.alarms.clone())
    }

    fn new(context: Context, alarms: Arc<Alarms>) -> io::Result<Arc<Self>> {
        let (device, limits) = context.describe()?;
        // SAFETY: the context is open.
        let raw = unsafe { sys::ibv_alloc_pd(context.raw()) };
        let raw = sys::created(raw, "allocate a protection domain")?;
        Ok(Arc::new(Self { raw, context, device, limits, alarms }))
    }

    pub(super) fn raw(&self) -> *mut sys::ibv_pd {
        self.raw.as_ptr()
    }
}

impl Drop for Domain {
    fn drop(&mut self) {
        // SAFETY: invariants 1 and 2.
        unsafe { sys::ibv_dealloc_pd(self.raw()) };
    }
}

/// Who may use a memory region.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Local,
    /// Peers, but only through windows.
    Windows,
    /// Every peer of the domain.
    Remote(Access),
}

pub(super) fn remote_flags(access: Access) -> u32 {
    [
        (Access::READ, Flags::IBV_ACCESS_REMOTE_READ),
        (Access::WRITE, Flags::IBV_ACCESS_REMOTE_WRITE),
        (Access::ATOMIC, Flags::IBV_ACCESS_REMOTE_ATOMIC),
    ]
    .into_iter()
    .filter(|&(right, _)| access.contains(right))
    .fold(0, |flags, (_, flag)| flags | flag.0)
}

/// A memory region. It pins the pages and not their addresses, so it may outlive its mapping.
pub(super) struct Mr {
    raw: NonNull<sys::ibv_mr>,
    pub(super) domain: Arc<Domain>,
}

// SAFETY: its fields never change, and any thread may deregister it.
unsafe impl Send for Mr {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mr {}

impl Mr {
    pub(super) fn new(
        domain: &Arc<Domain>,
        memory: &Mapping,
        purpose: Purpose,
    ) -> io::Result<Self> {
        let action = format!("register {}", size_text(memory.len() as u64));
        if memory.len() as u64 > domain.limits.registration {
            let (name, limit) = (&domain.device.name, size_text(domain.limits.registration));
            return Err(io::Error::other(format!("cannot {action}: {name} takes at most {limit}")));
        }
        let flags = Flags::IBV_ACCESS_LOCAL_WRITE.0
            | match purpose {
                Purpose::Local => 0,
                Purpose::Windows => Flags::IBV_ACCESS_MW_BIND.0,
                Purpose::Remote(access) => remote_flags(access),
            };
        let start = memory.start().as_ptr().cast();
        // SAFETY: the pages are mapped. Only regions get remote access, and those lend no slices.
        let raw = unsafe { sys::ibv_reg_mr(domain.raw(), start, memory.len(), flags as i32) };
        let raw = sys::created(raw, &action)?;
        usage::MEMORY_REGIONS.add(1);
        usage::PINNED_BYTES.add(memory.len());
        Ok(Self { raw, domain: domain.clone() })
    }

    pub(super) fn raw(&self) -> *mut sys::ibv_mr {
        self.raw.as_ptr()
    }

    pub(super) fn fields(&self) -> &sys::ibv_mr {
        // SAFETY: invariant 1, and the fields never change.
        unsafe { self.raw.as_ref() }
    }
}

impl Drop for Mr {
    fn drop(&mut self) {
        usage::MEMORY_REGIONS.subtract(1);
        usage::PINNED_BYTES.subtract(self.fields().length);
        // SAFETY: invariants 1 to 3.
        unsafe { sys::ibv_dereg_mr(self.raw()) };
    }
}

/// A type 2 memory window: once bound, it opens a region to the peer of one queue pair.
/// It must be dropped before that queue pair.
pub(super) struct Window {
    raw: NonNull<sys::ibv_mw>,
    pub(super) mr: Arc<Mr>,
}

impl Window {
    pub(super) fn new(mr: Arc<Mr>) -> io::Result<Self> {
        let domain = &mr.domain;
        // SAFETY: the domain lives, and so does its context, whose table of calls never changes.
        let raw = unsafe {
            let allocate = (*domain.context.raw()).ops.alloc_mw;
            let allocate = allocate.ok_or(io::ErrorKind::Unsupported)?;
            allocate(domain.raw(), sys::ibv_mw_type::IBV_MW_TYPE_2)
        };
        Ok(Self { raw: sys::created(raw, "allocate a memory window")?, mr })
    }

    pub(super) fn raw(&self) -> *mut sys::ibv_mw {
        self.raw.as_ptr()
    }

    /// The key that it is to be bound with, which must differ from the first in its low byte.
    pub(super) fn key(&self) -> u32 {
        // SAFETY: invariant 1.
        let first = unsafe { self.raw.as_ref() }.rkey;
        first & !0xff | first.wrapping_add(1) & 0xff
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        // SAFETY: invariants 1 and 2. A bind that is in flight keeps `self` alive.
        unsafe { sys::ibv_dealloc_mw(self.raw()) };
    }
}
