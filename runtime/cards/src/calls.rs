//! The functions of libibverbs and librdmacm that we stand in front of.
//!
//! Each has the contract of the function whose name it takes, and uses its arguments as that does.

#![allow(unsafe_code)]

use std::collections::BTreeSet;
use std::ffi::{CStr, c_int, c_void};
use std::ptr;
use std::sync::Mutex;

use rdma_sys::{
    ibv_access_flags, ibv_comp_channel, ibv_context, ibv_cq, ibv_device, ibv_device_attr,
    ibv_device_cap_flags, ibv_mr, ibv_pd, ibv_qp, ibv_qp_attr, ibv_qp_attr_mask, ibv_qp_init_attr,
    ibv_srq, ibv_srq_init_attr, rdma_cm_id, rdma_conn_param,
};

use crate::ballast::{charged, refund};
use crate::{Profile, Request, Windows, journal, provider};

/// The local keys of the memory that peers may write to, each with its context's address.
pub(crate) static WRITABLE: Mutex<BTreeSet<(usize, u32)>> = Mutex::new(BTreeSet::new());

/// What NVIDIA's cards pin for an entry of each kind of queue.
const COMPLETION_BYTES: usize = 64;
const RECEIVE_BYTES: usize = 64;
const SEND_BYTES: usize = 512;

pub(crate) fn fail<T>(errno: c_int) -> *mut T {
    // SAFETY: it is this thread's own variable.
    unsafe { *libc::__errno_location() = errno };
    ptr::null_mut()
}

/// Exports each function, and declares the one that it hides in `real`.
macro_rules! intercept {
    ($(@$version:literal fn $name:ident($($arg:ident: $type:ty),*) -> $output:ty $body:block)*) => {
        pub(crate) mod real {
            use super::*;

            $(pub(crate) unsafe fn $name($($arg: $type),*) -> $output {
                let (name, version) = (concat!(stringify!($name), "\0"), $version);
                // SAFETY: both are C strings, and the symbol that they name has this signature.
                unsafe {
                    let found = libc::dlvsym(libc::RTLD_NEXT, name.as_ptr().cast(), version.as_ptr());
                    assert!(!found.is_null(), "the program is linked to the library of {name}");
                    std::mem::transmute::<*mut c_void, unsafe extern "C" fn($($type),*) -> $output>(found)($($arg),*)
                }
            })*
        }

        $(#[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($arg: $type),*) -> $output {
            // SAFETY: the caller keeps the contract of the function that this hides.
            unsafe { $body }
        })*
    };
}

intercept! {
    @c"IBVERBS_1.1" fn ibv_open_device(device: *mut ibv_device) -> *mut ibv_context {
        let context = real::ibv_open_device(device);
        if !context.is_null() {
            provider::disguise(context);
        }
        context
    }

    @c"IBVERBS_1.1" fn ibv_query_device(context: *mut ibv_context, attr: *mut ibv_device_attr) -> c_int {
        let (result, profile) = (real::ibv_query_device(context, attr), Profile::chosen());
        if profile.windows == Windows::Missing {
            let windows = ibv_device_cap_flags::IBV_DEVICE_MEM_WINDOW_TYPE_2A
                | ibv_device_cap_flags::IBV_DEVICE_MEM_WINDOW_TYPE_2B;
            (*attr).device_cap_flags &= !windows.0;
        }
        if !profile.shared_receives {
            ((*attr).max_srq, (*attr).max_srq_wr) = (0, 0);
        }
        result
    }

    @c"IBVERBS_1.1" fn ibv_alloc_pd(context: *mut ibv_context) -> *mut ibv_pd {
        journal::command("alloc_pd", 0);
        real::ibv_alloc_pd(context)
    }

    @c"IBVERBS_1.1" fn ibv_dealloc_pd(domain: *mut ibv_pd) -> c_int {
        journal::command("dealloc_pd", 0);
        real::ibv_dealloc_pd(domain)
    }

    @c"IBVERBS_1.1" fn ibv_reg_mr(domain: *mut ibv_pd, start: *mut c_void, len: usize, access: c_int) -> *mut ibv_mr {
        let has = |flag: ibv_access_flags| access as u32 & flag.0 != 0;
        let is_relaxed = has(ibv_access_flags::IBV_ACCESS_RELAXED_ORDERING);
        journal::registration(if is_relaxed { "reg_mr_relaxed" } else { "reg_mr" }, len);
        let mr = real::ibv_reg_mr(domain, start, len, access);
        if !mr.is_null() && has(ibv_access_flags::IBV_ACCESS_REMOTE_WRITE) {
            WRITABLE.lock().unwrap().insert(((*mr).context.addr(), (*mr).lkey));
        }
        mr
    }

    @c"IBVERBS_1.1" fn ibv_dereg_mr(mr: *mut ibv_mr) -> c_int {
        journal::registration("dereg_mr", (*mr).length);
        WRITABLE.lock().unwrap().remove(&((*mr).context.addr(), (*mr).lkey));
        real::ibv_dereg_mr(mr)
    }

    @c"IBVERBS_1.1" fn ibv_create_cq(
        context: *mut ibv_context, depth: c_int, user: *mut c_void, channel: *mut ibv_comp_channel, vector: c_int
    ) -> *mut ibv_cq {
        journal::command("create_cq", depth as usize);
        let bytes = (depth as usize + 1).next_power_of_two() * COMPLETION_BYTES;
        charged(context, bytes, || real::ibv_create_cq(context, depth, user, channel, vector))
    }

    @c"IBVERBS_1.1" fn ibv_destroy_cq(cq: *mut ibv_cq) -> c_int {
        journal::command("destroy_cq", 0);
        refund(cq);
        real::ibv_destroy_cq(cq)
    }

    @c"IBVERBS_1.1" fn ibv_create_srq(domain: *mut ibv_pd, attr: *mut ibv_srq_init_attr) -> *mut ibv_srq {
        if !Profile::chosen().shared_receives {
            return fail(libc::EOPNOTSUPP);
        }
        let depth = (*attr).attr.max_wr as usize;
        journal::command("create_srq", depth);
        let bytes = (depth + 1).next_power_of_two() * RECEIVE_BYTES;
        charged((*domain).context, bytes, || real::ibv_create_srq(domain, attr))
    }

    @c"IBVERBS_1.1" fn ibv_destroy_srq(srq: *mut ibv_srq) -> c_int {
        journal::command("destroy_srq", 0);
        refund(srq);
        real::ibv_destroy_srq(srq)
    }

    // librdmacm makes its queue pairs through this too.
    @c"IBVERBS_1.1" fn ibv_create_qp(domain: *mut ibv_pd, attr: *mut ibv_qp_init_attr) -> *mut ibv_qp {
        let (profile, context, cap) = (Profile::chosen(), (*domain).context, &(*attr).cap);
        if CStr::from_ptr((*(*context).device).name.as_ptr()).to_str().ok() == profile.unusable {
            return fail(libc::EOPNOTSUPP);
        }
        journal::command("create_qp", cap.max_recv_wr as usize);
        if profile.refusal(Request::Inline(cap.max_inline_data as usize)).is_some() {
            return fail(libc::EINVAL);
        }
        let bytes = cap.max_send_wr as usize * SEND_BYTES + cap.max_recv_wr as usize * RECEIVE_BYTES;
        charged(context, bytes, || real::ibv_create_qp(domain, attr))
    }

    @c"IBVERBS_1.1" fn ibv_modify_qp(qp: *mut ibv_qp, attr: *mut ibv_qp_attr, mask: c_int) -> c_int {
        if mask as u32 & ibv_qp_attr_mask::IBV_QP_AV.0 != 0 {
            journal::command("set_traffic_class", (*attr).ah_attr.grh.traffic_class.into());
        } else {
            journal::command("modify_qp", 0);
        }
        real::ibv_modify_qp(qp, attr, mask)
    }

    @c"IBVERBS_1.1" fn ibv_destroy_qp(qp: *mut ibv_qp) -> c_int {
        journal::command("destroy_qp", 0);
        refund(qp);
        real::ibv_destroy_qp(qp)
    }

    @c"RDMACM_1.0" fn rdma_connect(id: *mut rdma_cm_id, parameters: *mut rdma_conn_param) -> c_int {
        forbid_retries(parameters.as_mut());
        real::rdma_connect(id, parameters)
    }

    @c"RDMACM_1.0" fn rdma_accept(id: *mut rdma_cm_id, parameters: *mut rdma_conn_param) -> c_int {
        forbid_retries(parameters.as_mut());
        real::rdma_accept(id, parameters)
    }
}

/// This is how often the peer may send again when we have no receive posted.
fn forbid_retries(parameters: Option<&mut rdma_conn_param>) {
    if let Some(parameters) = parameters.filter(|_| Profile::chosen().iwarp) {
        parameters.rnr_retry_count = 0;
    }
}
