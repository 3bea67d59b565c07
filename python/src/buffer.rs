//! The bytes behind a Python object: anything with the buffer protocol, or a CPU tensor.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::ops::Range;
use std::{ptr, slice};

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyMemoryView;
use pyo3::{ffi, intern};
use rdma_kv_runtime::fabric::{Access, Region};

use crate::error::InvalidError;

/// Python's `Py_buffer`. The stable ABI took it in with 3.11, as it had long been, so PyO3 does not
/// offer it to a module that also serves 3.10.
#[repr(C)]
struct RawView {
    start: *mut u8,
    object: *mut ffi::PyObject,
    len: isize,
    item_size: isize,
    is_read_only: c_int,
    dimensions: c_int,
    format: *const c_char,
    layout: [*mut c_void; 4],
}

/// `PyBUF_C_CONTIGUOUS` with `PyBUF_FORMAT`.
const CONTIGUOUS: c_int = 0x3c;

unsafe extern "C" {
    fn PyObject_GetBuffer(object: *mut ffi::PyObject, view: *mut RawView, flags: c_int) -> c_int;
    fn PyBuffer_Release(view: *mut RawView);
}

/// An object's bytes, which cannot be freed or moved while this lives. Any thread may drop it.
pub(crate) struct Export {
    /// Nobody else has it, so nobody can release it.
    _view: Py<PyMemoryView>,
    pub(crate) addresses: Range<usize>,
    pub(crate) is_writable: bool,
}

impl Export {
    pub(crate) fn of(object: &Bound<'_, PyAny>) -> PyResult<Self> {
        let py = object.py();
        let view = match PyMemoryView::from(object) {
            Err(_) if object.hasattr(intern!(py, "data_ptr"))? => {
                let convert = py.import("rdma_kv._tensors")?.getattr(intern!(py, "as_array"))?;
                PyMemoryView::from(&convert.call1((object,))?)?
            }
            Err(error) if error.is_instance_of::<PyTypeError>(py) => {
                let kind = object.get_type().name()?;
                return Err(PyTypeError::new_err(format!(
                    "a buffer or a tensor is needed, not {kind}"
                )));
            }
            view => view?,
        };
        let mut raw = MaybeUninit::<RawView>::uninit();
        // SAFETY: the thread is attached, and `raw` is read only if the call has filled it. What it
        // points to stays valid after its release, since `view` holds an export of its own.
        let (RawView { start, len, is_read_only, .. }, has_objects) = unsafe {
            if PyObject_GetBuffer(view.as_ptr(), raw.as_mut_ptr(), CONTIGUOUS) != 0 {
                drop(PyErr::take(py));
                return Err(InvalidError::new_err("the buffer is not contiguous"));
            }
            let fields = raw.assume_init_read();
            let has_objects =
                !fields.format.is_null() && has_objects(CStr::from_ptr(fields.format));
            PyBuffer_Release(raw.as_mut_ptr());
            (fields, has_objects)
        };
        if has_objects {
            return Err(InvalidError::new_err(
                "the buffer holds pointers to objects, and not data",
            ));
        }
        let start = start.expose_provenance();
        Ok(Self {
            _view: view.unbind(),
            addresses: start..start + len as usize,
            is_writable: is_read_only == 0,
        })
    }

    /// Its bytes, to copy. Another thread that writes to them meanwhile spoils only the copy.
    pub(crate) fn bytes(&self) -> &[u8] {
        if self.addresses.is_empty() {
            return &[];
        }
        let start = ptr::with_exposed_provenance(self.addresses.start);
        // SAFETY: the export keeps them valid.
        unsafe { slice::from_raw_parts(start, self.addresses.len()) }
    }

    /// A region of its bytes. `on_release` gets the export back when nothing can reach them any more.
    pub(crate) fn into_region(
        self,
        on_release: impl FnOnce(Self) + Send + Sync + 'static,
    ) -> PyResult<Region> {
        struct Owner<F: FnOnce(Export)>(Option<(Export, F)>);

        impl<F: FnOnce(Export)> Drop for Owner<F> {
            fn drop(&mut self) {
                self.0.take().into_iter().for_each(|(export, on_release)| on_release(export));
            }
        }

        let (start, len) =
            (ptr::with_exposed_provenance_mut(self.addresses.start), self.addresses.len());
        let access = if self.is_writable { Access::READ | Access::WRITE } else { Access::READ };
        // SAFETY: the owner holds the export, which keeps the bytes valid, and writable if it says so.
        // Python reaches them through raw pointers.
        unsafe { Region::from_raw_parts(start, len, access, Owner(Some((self, on_release)))) }
            .map_err(|error| InvalidError::new_err(error.to_string()))
    }
}

/// Whether a buffer's format has the code `O`, outside the names of fields, which stand between colons.
fn has_objects(format: &CStr) -> bool {
    format.to_bytes().split(|&byte| byte == b':').step_by(2).any(|codes| codes.contains(&b'O'))
}

/// Asks for huge pages under a pool, wherever it has none yet. The kernel then pins it with less work,
/// which over shm it does for every copy.
#[pyfunction]
pub(crate) fn prefer_huge_pages(pool: &Bound<'_, PyAny>) -> PyResult<()> {
    const HUGE_PAGE: usize = 2 << 20;
    let export = Export::of(pool)?;
    let start = export.addresses.start.next_multiple_of(HUGE_PAGE);
    let len = export.addresses.end.saturating_sub(start) / HUGE_PAGE * HUGE_PAGE;
    // SAFETY: the advice covers only exported bytes, and does not change them. It may well be refused.
    unsafe { libc::madvise(ptr::with_exposed_provenance_mut(start), len, libc::MADV_HUGEPAGE) };
    Ok(())
}
