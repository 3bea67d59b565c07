//! Protection domains and memory regions.

#![allow(unsafe_code)]

use std::io;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::os::fd::AsFd;
use std::ptr::NonNull;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::alarm::Alarms;
use super::device::{Context, Device, Limits};
use super::sys::{self, ibv_access_flags as Flags};
use super::{detach, probe};
use crate::fabric::memory::{Origin, Owner, Segment, Use, size_text};
use crate::fabric::{Access, usage};

/// `IBV_ACCESS_RELAXED_ORDERING`, which older headers lack. Overlapping writes may then land out of
/// order, but a completion still means that all before it are in place.
const RELAXED_ORDERING: u32 = 1 << 20;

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
    /// The shared domain of the device whose context librdmacm has at this address. It blocks.
    pub(super) fn shared(context: usize) -> io::Result<Arc<Self>> {
        let is_wanted = |domain: &Arc<Self>| domain.context.raw().addr() == context;
        if let Some(domain) = Self::all_shared().into_iter().find(is_wanted) {
            return Ok(domain);
        }
        let context = Context::all().into_iter().find(|open| open.raw().addr() == context);
        let gone = || io::Error::new(io::ErrorKind::NotFound, "the RDMA device was removed");
        let context = context.ok_or_else(gone)?;
        let (mut device, mut limits) = context.claims()?;
        probe::correct(&context, &mut device, &mut limits).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot use {}: {error}", device.name))
        })?;
        let domain = Self::new(context, device, limits, Arc::default())?;

        let mut shared = SHARED.lock();
        shared.retain(|domain| domain.strong_count() > 0);
        // Another thread may have got there first.
        let first = shared.iter().filter_map(Weak::upgrade).find(is_wanted);
        Ok(first.unwrap_or_else(|| {
            shared.push(Arc::downgrade(&domain));
            domain
        }))
    }

    pub(super) fn all_shared() -> Vec<Arc<Self>> {
        SHARED.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Another domain on the same device.
    pub(super) fn sibling(&self) -> io::Result<Arc<Self>> {
        Self::new(self.context.clone(), self.device.clone(), self.limits, self.alarms.clone())
    }

    pub(super) fn new(
        context: Context,
        device: Device,
        limits: Limits,
        alarms: Arc<Alarms>,
    ) -> io::Result<Arc<Self>> {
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

impl Purpose {
    /// What `segment` is registered for, other than for one grant.
    pub(super) fn of(segment: &Segment, domain: &Domain) -> Self {
        match segment.role {
            Use::Region { .. } if domain.device.memory_windows => Self::Windows,
            // Over iWARP the answer to a read is a write by the peer.
            Use::Sink if domain.device.iwarp => Self::Remote(Access::WRITE),
            _ => Self::Local,
        }
    }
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
///
/// If it is dropped on a core, another thread deregisters it a moment later.
pub(super) struct Mr(ManuallyDrop<Registration>);

pub(super) struct Registration {
    raw: NonNull<sys::ibv_mr>,
    pub(super) domain: Arc<Domain>,
    /// The program may put its own memory to another use once this is gone.
    _owner: Option<Owner>,
}

// SAFETY: its fields never change, and any thread may deregister it.
unsafe impl Send for Registration {}
// SAFETY: as for `Send`.
unsafe impl Sync for Registration {}

impl Mr {
    /// It blocks.
    pub(super) fn new(
        domain: &Arc<Domain>,
        segment: &Segment,
        purpose: Purpose,
    ) -> io::Result<Self> {
        let memory = &segment.mapping;
        let action = format!("register {}", size_text(memory.len() as u64));
        if memory.len() as u64 > domain.limits.registration {
            let (name, limit) = (&domain.device.name, size_text(domain.limits.registration));
            return Err(io::Error::other(format!("cannot {action}: {name} takes at most {limit}")));
        }
        let mut flags = if memory.is_read_only() { 0 } else { Flags::IBV_ACCESS_LOCAL_WRITE.0 }
            | match purpose {
                Purpose::Local => 0,
                Purpose::Windows => Flags::IBV_ACCESS_MW_BIND.0,
                Purpose::Remote(access) => remote_flags(access),
            };
        if domain.device.relaxed_ordering && segment.role != (Use::Region { is_ordered: true }) {
            flags |= RELAXED_ORDERING;
        }
        let raw = if let Origin::Device(file, offset) = memory.origin() {
            let action = format!("{action} of a dma-buf with {}", domain.device.name);
            let bytes = *offset..offset + memory.len() as u64;
            // SAFETY: the domain lives.
            unsafe { sys::register_dma_buf(domain.raw(), file.as_fd(), bytes, flags, &action)? }
        } else {
            let start = memory.start().as_ptr().cast();
            // SAFETY: the pages are mapped. Only regions and sinks get remote access, and no slice is
            // made of either but to copy it.
            let raw = unsafe { sys::ibv_reg_mr(domain.raw(), start, memory.len(), flags as i32) };
            // The kernel pins for writing whatever a window may be bound to.
            if raw.is_null()
                && io::Error::last_os_error().raw_os_error() == Some(libc::EFAULT)
                && matches!(purpose, Purpose::Windows)
                && memory.is_read_only()
            {
                let cause = "no memory window can be bound to pages that are not writable";
                return Err(io::Error::new(
                    io::ErrorKind::Unsupported,
                    format!("cannot {action}: {cause}"),
                ));
            }
            sys::created(raw, &action)?
        };
        let _owner = match memory.origin() {
            Origin::Lent { owner, .. } => Some(owner.clone()),
            _ => None,
        };
        usage::MEMORY_REGIONS.add(1);
        usage::PINNED_BYTES.add(memory.len());
        Ok(Self(ManuallyDrop::new(Registration { raw, domain: domain.clone(), _owner })))
    }

    /// Blocks until its keys open nothing.
    pub(super) fn deregister(self) {
        // SAFETY: `self` is not dropped, so the field is not used again.
        drop(unsafe { ManuallyDrop::take(&mut ManuallyDrop::new(self).0) });
    }
}

impl Deref for Mr {
    type Target = Registration;

    fn deref(&self) -> &Registration {
        &self.0
    }
}

impl Drop for Mr {
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let registration = unsafe { ManuallyDrop::take(&mut self.0) };
        detach(move || drop(registration));
    }
}

impl Registration {
    pub(super) fn raw(&self) -> *mut sys::ibv_mr {
        self.raw.as_ptr()
    }

    pub(super) fn fields(&self) -> &sys::ibv_mr {
        // SAFETY: invariant 1, and the fields never change.
        unsafe { self.raw.as_ref() }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let len = self.fields().length;
        // SAFETY: invariants 1 to 3.
        unsafe { sys::ibv_dereg_mr(self.raw()) };
        usage::MEMORY_REGIONS.subtract(1);
        usage::PINNED_BYTES.subtract(len);
    }
}
