//! The one door to the C libraries, through either binding, and their ways of reporting errors.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int};
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::ptr::NonNull;

#[cfg(feature = "dlopen")]
pub(super) use rdma_mummy_sys::*;
#[cfg(all(feature = "linked", not(feature = "dlopen")))]
pub(super) use rdma_sys::*;

use crate::fabric::locked_memory_limit;
use crate::fabric::memory::size_text;
use crate::reactor::check;

#[cfg(not(any(feature = "linked", feature = "dlopen")))]
compile_error!("enable the `linked` or the `dlopen` feature, to choose a binding of libibverbs");

/// The outcome of a call that returns null and sets `errno`.
pub(super) fn created<T>(object: *mut T, action: &str) -> io::Result<NonNull<T>> {
    NonNull::new(object).ok_or_else(|| failed(action, io::Error::last_os_error()))
}

/// The outcome of a call that returns an error number, or -1 and sets `errno`.
pub(super) fn done(result: c_int, action: &str) -> io::Result<()> {
    match result {
        0 => Ok(()),
        1.. => Err(failed(action, io::Error::from_raw_os_error(result))),
        _ => Err(failed(action, io::Error::last_os_error())),
    }
}

/// Names the action, and the locked-memory limit if that is the likely cause.
pub(super) fn failed(action: &str, error: io::Error) -> io::Error {
    match (error.raw_os_error(), locked_memory_limit()) {
        // A limit of 0 gives EPERM.
        (Some(libc::ENOMEM), Some(limit)) | (Some(libc::EPERM), Some(limit @ 0)) => {
            let limit = size_text(limit);
            let cause = format!("the locked-memory limit is {limit} (raise it with ulimit -l)");
            io::Error::new(io::ErrorKind::OutOfMemory, format!("cannot {action}: {cause}"))
        }
        (Some(libc::EOPNOTSUPP | libc::EPROTONOSUPPORT), _) => {
            io::Error::new(io::ErrorKind::Unsupported, format!("cannot {action}: {error}"))
        }
        _ => io::Error::new(error.kind(), format!("cannot {action}: {error}")),
    }
}

/// Registers `bytes` of a dma-buf, under their offsets as addresses.
///
/// # Safety
///
/// `domain` must live.
pub(super) unsafe fn register_dma_buf(
    domain: *mut ibv_pd,
    file: BorrowedFd<'_>,
    bytes: Range<u64>,
    flags: u32,
    action: &str,
) -> io::Result<NonNull<ibv_mr>> {
    type Call = unsafe extern "C" fn(*mut ibv_pd, u64, usize, u64, c_int, c_int) -> *mut ibv_mr;
    #[cfg(feature = "dlopen")]
    let call: Option<Call> = Some(ibv_reg_dmabuf_mr);
    // It is looked up, since linking to it would take rdma-core 34 of every program.
    #[cfg(not(feature = "dlopen"))]
    // SAFETY: the symbol is null, or a function of this type.
    let call = unsafe {
        let symbol = libc::dlsym(libc::RTLD_DEFAULT, c"ibv_reg_dmabuf_mr".as_ptr());
        std::mem::transmute::<*mut libc::c_void, Option<Call>>(symbol)
    };
    let call =
        call.ok_or_else(|| failed(action, io::Error::from_raw_os_error(libc::EOPNOTSUPP)))?;
    let (start, len) = (bytes.start, (bytes.end - bytes.start) as usize);
    // SAFETY: the caller's promise. The kernel checks the rest.
    created(unsafe { call(domain, start, len, start, file.as_raw_fd(), flags as c_int) }, action)
}

pub(super) fn set_nonblocking(fd: RawFd) -> io::Result<()> {
    // SAFETY: these commands take and return integers.
    unsafe {
        let flags = check(libc::fcntl(fd, libc::F_GETFL))?;
        check(libc::fcntl(fd, libc::F_SETFL, flags | libc::O_NONBLOCK)).map(drop)
    }
}

/// # Safety
///
/// `text` is null or a C string.
pub(super) unsafe fn string(text: *const c_char) -> String {
    if text.is_null() {
        return "unknown".into();
    }
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned()
}

/// A C struct in which every field may be zero.
///
/// # Safety
///
/// It must hold only integers, raw pointers, and arrays, structs and unions of those.
pub(super) unsafe trait Plain: Sized {
    fn zeroed() -> Self {
        // SAFETY: the implementer's promise.
        unsafe { std::mem::zeroed() }
    }
}

macro_rules! plain {
    ($($name:ty),*) => {$(
        // SAFETY: both bindings declare it so, with its C enums as integers.
        unsafe impl Plain for $name {}
    )*};
}

plain!(ibv_device_attr, ibv_port_attr, ibv_qp_attr, ibv_qp_init_attr, ibv_srq_init_attr);
plain!(ibv_send_wr, ibv_wc, rdma_conn_param);
