//! Finding out what a device can do by trying it, once for each process.
//!
//! Its flags are not enough. Broadcom's driver advertises memory windows that its library cannot
//! allocate, NVIDIA's windows stop at 2 GiB, and no call reports how much a device takes inline.

#![allow(unsafe_code)]

use std::io;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use parking_lot::Mutex;

use super::cq::Cq;
use super::device::{Context, Device, Limits};
use super::domain::{Domain, Mr, Purpose};
use super::mechanisms::Mechanisms;
use super::qp::{INLINE_SIZES, Srq};
use super::sys::{self, Plain};
use super::window::{PORTABLE_WINDOW, Window};
use crate::fabric::memory::{Segment, Use};
use crate::fabric::{Access, locked_memory_limit};

/// By the device's name. A trial that fails is not kept, since its cause may pass.
static FOUND: Mutex<Vec<(String, Findings)>> = Mutex::new(Vec::new());

#[derive(Clone, Copy)]
struct Findings {
    inline_bytes: usize,
    shared_receives: bool,
    relaxed_ordering: bool,
    /// 0 if it has no windows.
    largest_window: usize,
}

/// Corrects what a device says of itself. It blocks.
pub(super) fn correct(
    context: &Context,
    device: &mut Device,
    limits: &mut Limits,
) -> io::Result<()> {
    let mut found = FOUND.lock();
    let findings = match found.iter().find(|(name, _)| *name == device.name) {
        Some(&(_, findings)) => findings,
        None => {
            let findings = try_out(context, device, *limits)?;
            found.push((device.name.clone(), findings));
            findings
        }
    };
    device.inline_bytes = findings.inline_bytes;
    device.shared_receives = findings.shared_receives;
    device.relaxed_ordering = findings.relaxed_ordering;
    device.memory_windows = findings.largest_window > 0;
    limits.window = findings.largest_window;
    Ok(())
}

fn try_out(context: &Context, claims: &Device, limits: Limits) -> io::Result<Findings> {
    let open = |relaxed_ordering| {
        let device = Device { relaxed_ordering, ..claims.clone() };
        Domain::new(context.clone(), device, limits, Arc::default())
    };
    let (domain, page) = (open(false)?, Segment::private(4096, Use::Private)?);
    Mr::new(&domain, &page, Purpose::Local)?.deregister();
    let relaxed_ordering = Mechanisms::in_use()?.relaxed_ordering
        && optional(
            "relaxed ordering",
            Mr::new(&open(true)?, &page, Purpose::Local).map(Mr::deregister),
        )?
        .is_some();

    let cq = Cq::new(&domain, 4, 0)?;
    let [first, smaller @ ..] = INLINE_SIZES;
    let create = |inline| TrialQp::new(&domain, &cq, inline).map(|qp| (qp, inline));
    let (qp, inline_bytes) =
        smaller.into_iter().fold(create(first), |made, size| made.or_else(|_| create(size)))?;

    let shared_receives = claims.shared_receives
        && optional("shared receive queues", Srq::new(&domain, 1))?.is_some();
    // Only the flag promises that a window keeps other queue pairs out, so it is needed as well.
    let largest_window = match claims.memory_windows && !claims.iwarp {
        true => optional("memory windows", largest_window(qp, &page))?.unwrap_or(0),
        false => 0,
    };
    Ok(Findings { inline_bytes, shared_receives, relaxed_ordering, largest_window })
}

/// The outcome of a trial that may fail. A lack of memory says nothing of the device, so is an error.
fn optional<T>(feature: &str, outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error)
            if error.kind() == io::ErrorKind::OutOfMemory && locked_memory_limit().is_some() =>
        {
            Err(error)
        }
        Err(error) => {
            tracing::info!("an RDMA device is used without {feature}: {error}");
            Ok(None)
        }
        Ok(value) => Ok(Some(value)),
    }
}

fn largest_window(qp: TrialQp<'_>, page: &Segment) -> io::Result<usize> {
    let mr = Arc::new(Mr::new(qp.domain, page, Purpose::Windows)?);
    let mut window = Window::new(qp.domain)?;
    qp.stop()?;
    let mut bind = |len| {
        window.aim(mr.clone(), 0..len, Access::READ);
        qp.offer_bind(&window)
    };
    let largest = bind(page.mapping.len())
        .map(|()| if bind(PORTABLE_WINDOW + 1).is_ok() { usize::MAX } else { PORTABLE_WINDOW });
    // Before the window that its requests name.
    drop(qp);
    largest
}

/// A queue pair that is connected to nothing.
struct TrialQp<'a> {
    raw: NonNull<sys::ibv_qp>,
    domain: &'a Arc<Domain>,
}

impl<'a> TrialQp<'a> {
    fn new(domain: &'a Arc<Domain>, cq: &'a Cq, inline: usize) -> io::Result<Self> {
        let cap = sys::ibv_qp_cap {
            max_send_wr: 4,
            max_recv_wr: 1,
            max_send_sge: 1,
            max_recv_sge: 1,
            max_inline_data: inline as u32,
        };
        let (send_cq, recv_cq, qp_type) = (cq.raw(), cq.raw(), sys::ibv_qp_type::IBV_QPT_RC);
        let mut attr = sys::ibv_qp_init_attr { send_cq, recv_cq, cap, qp_type, ..Plain::zeroed() };
        // SAFETY: the domain and the queue outlive `Self` (invariant 2).
        let raw = unsafe { sys::ibv_create_qp(domain.raw(), &mut attr) };
        match sys::created(raw, "create a queue pair") {
            Ok(raw) => Ok(Self { raw, domain }),
            Err(error) if error.kind() == io::ErrorKind::Unsupported => Err(io::Error::new(
                error.kind(),
                "it has no reliable-connection queue pairs, as with AWS EFA",
            )),
            Err(error) => Err(error),
        }
    }

    /// Puts it in the error state. Its library checks requests as usual, but none is carried out.
    fn stop(&self) -> io::Result<()> {
        use sys::ibv_qp_attr_mask as Mask;
        use sys::ibv_qp_state::{IBV_QPS_ERR, IBV_QPS_INIT};
        // A new one cannot go there directly.
        let initial = Mask::IBV_QP_PKEY_INDEX | Mask::IBV_QP_PORT | Mask::IBV_QP_ACCESS_FLAGS;
        [(IBV_QPS_INIT, initial.0), (IBV_QPS_ERR, 0)].into_iter().try_for_each(
            |(qp_state, mask)| {
                let mut attr = sys::ibv_qp_attr { qp_state, port_num: 1, ..Plain::zeroed() };
                let mask = (mask | Mask::IBV_QP_STATE.0) as i32;
                // SAFETY: invariant 1.
                sys::done(
                    unsafe { sys::ibv_modify_qp(self.raw.as_ptr(), &mut attr, mask) },
                    "stop a queue pair",
                )
            },
        )
    }

    /// Whether the library takes a request to bind `window`. Call it only after [`stop`](Self::stop).
    fn offer_bind(&self, window: &Window) -> io::Result<()> {
        let mut request = window.bind_request();
        // SAFETY: invariant 1. In the error state the request is flushed, and binds nothing.
        let result =
            unsafe { sys::ibv_post_send(self.raw.as_ptr(), &mut request, &mut ptr::null_mut()) };
        sys::done(result, "bind a memory window")
    }
}

impl Drop for TrialQp<'_> {
    fn drop(&mut self) {
        // SAFETY: invariants 1 and 2.
        unsafe { sys::ibv_destroy_qp(self.raw.as_ptr()) };
    }
}
