//! The calls that go straight to a device's own library, through a table in its context.

#![allow(unsafe_code)]

use std::ffi::c_int;
use std::iter;
use std::sync::OnceLock;

use rdma_sys::ibv_wr_opcode::{IBV_WR_BIND_MW, IBV_WR_RDMA_READ};
use rdma_sys::{
    ibv_context, ibv_mw, ibv_mw_type, ibv_node_type, ibv_pd, ibv_qp, ibv_send_flags, ibv_send_wr,
};

use crate::calls::{WRITABLE, fail};
use crate::{Profile, Request, Windows, journal};

/// Soft-RoCE's own, which are the same for all of its devices.
static REAL: OnceLock<Calls> = OnceLock::new();

struct Calls {
    alloc_mw: unsafe extern "C" fn(*mut ibv_pd, ibv_mw_type::Type) -> *mut ibv_mw,
    dealloc_mw: unsafe extern "C" fn(*mut ibv_mw) -> c_int,
    post_send: unsafe extern "C" fn(*mut ibv_qp, *mut ibv_send_wr, *mut *mut ibv_send_wr) -> c_int,
}

/// # Safety
///
/// `context` has just been opened, and nobody else has it yet.
pub(crate) unsafe fn disguise(context: *mut ibv_context) {
    // SAFETY: the caller's promise.
    let (calls, device) = unsafe { (&mut (*context).ops, (*context).device) };
    const SOFT_ROCE: &str = "the device is Soft-RoCE";
    REAL.get_or_init(|| Calls {
        alloc_mw: calls.alloc_mw.expect(SOFT_ROCE),
        dealloc_mw: calls.dealloc_mw.expect(SOFT_ROCE),
        post_send: calls.post_send.expect(SOFT_ROCE),
    });
    calls.alloc_mw = Some(alloc_mw);
    calls.dealloc_mw = Some(dealloc_mw);
    calls.post_send = Some(post_send);
    if Profile::chosen().iwarp {
        // Not its transport as well, or librdmacm would disconnect in iWARP's way.
        // SAFETY: the device lives for as long as its context.
        unsafe { (*device).node_type = ibv_node_type::IBV_NODE_RNIC };
    }
}

fn real() -> &'static Calls {
    REAL.get().expect("only a context that is disguised leads here")
}

unsafe extern "C" fn alloc_mw(domain: *mut ibv_pd, kind: ibv_mw_type::Type) -> *mut ibv_mw {
    if !matches!(Profile::chosen().windows, Windows::UpTo(_)) {
        return fail(libc::EOPNOTSUPP);
    }
    journal::command("alloc_mw", 0);
    // SAFETY: the caller keeps the contract of the call that this replaces.
    unsafe { (real().alloc_mw)(domain, kind) }
}

unsafe extern "C" fn dealloc_mw(window: *mut ibv_mw) -> c_int {
    journal::command("dealloc_mw", 0);
    // SAFETY: as in `alloc_mw`.
    unsafe { (real().dealloc_mw)(window) }
}

/// If the card would refuse any request of the chain, this posts none of it.
unsafe extern "C" fn post_send(
    qp: *mut ibv_qp,
    chain: *mut ibv_send_wr,
    refused: *mut *mut ibv_send_wr,
) -> c_int {
    // SAFETY: as in `alloc_mw`, so the queue pair and the chain are valid.
    unsafe {
        let mut requests = iter::successors(chain.as_ref(), |request| request.next.as_ref());
        let refusal = |request| Profile::chosen().refusal(describe((*qp).context, request)?);
        if let Some(errno) = requests.find_map(refusal) {
            *refused = chain;
            return errno;
        }
        (real().post_send)(qp, chain, refused)
    }
}

/// # Safety
///
/// `request` is valid.
unsafe fn describe(context: *mut ibv_context, request: &ibv_send_wr) -> Option<Request> {
    // SAFETY: the caller's promise. The opcode says which field of the union is in use.
    unsafe {
        let mut memory = (0..request.num_sge as usize).map(|index| &*request.sg_list.add(index));
        match request.opcode {
            IBV_WR_BIND_MW => {
                Some(Request::Bind(request.bind_mw_tso_union.bind_mw.bind_info.length))
            }
            IBV_WR_RDMA_READ => {
                let writable = WRITABLE.lock().unwrap();
                Some(Request::Read(memory.all(|it| writable.contains(&(context.addr(), it.lkey)))))
            }
            _ if request.send_flags & ibv_send_flags::IBV_SEND_INLINE.0 != 0 => {
                Some(Request::Inline(memory.map(|it| it.length as usize).sum()))
            }
            _ => None,
        }
    }
}
