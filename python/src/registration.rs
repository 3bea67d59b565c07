//! The memory that a channel has opened to its server, and finding a call's buffers in it.

use std::ops::Range;
use std::sync::{Arc, Weak};

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::Shared;
use parking_lot::Mutex;
use pyo3::prelude::*;
use pyo3::types::{PyList, PyTuple};
use rdma_kv_client::SendGrant;
use rdma_kv_runtime::fabric::{Access, Region};

use crate::buffer::Export;
use crate::error::InvalidError;
use crate::fork::Unforked;
use crate::pending::Pending;
use crate::value::each;

/// Resolves once nothing can reach a buffer any more, with the export for the first who takes it.
/// That one has the GIL, so the buffer is free as soon as its call returns.
pub(crate) type Released = Shared<oneshot::Receiver<Arc<Mutex<Option<Export>>>>>;

pub(crate) struct Entry {
    pub(crate) region: Region,
    pub(crate) grant: SendGrant,
    /// `None` for a dma-buf, which the kernel keeps alive.
    pub(crate) released: Option<Released>,
}

/// It alone keeps its entries alive.
#[derive(Default)]
pub(crate) struct Registry(Mutex<Vec<Arc<Entry>>>);

/// A region of `export`, and what tells when that has been released.
pub(crate) fn lend(export: Export) -> PyResult<(Region, Released)> {
    let (release, released) = oneshot::channel();
    let region =
        export.into_region(|export| drop(release.send(Arc::new(Mutex::new(Some(export))))))?;
    Ok((region, released.shared()))
}

impl Registry {
    pub(crate) fn add(self: &Arc<Self>, entry: Entry) -> Loan {
        let (len, obstacle, entry) = (entry.region.len(), entry.grant.obstacle(), Arc::new(entry));
        let place = Unforked::new((Arc::downgrade(self), Arc::downgrade(&entry)));
        self.0.lock().push(entry);
        Loan { len, obstacle, place }
    }

    /// Removes the entries that `is_meant` picks, and waits until nothing can reach their memory.
    pub(crate) fn remove(&self, is_meant: impl Fn(&Arc<Entry>) -> bool) -> Pending {
        let removed = Vec::from_iter(self.0.lock().extract_if(.., |entry| is_meant(entry)));
        let released = removed.into_iter().filter_map(|entry| entry.released.clone());
        Pending::new(futures::future::join_all(released), |py, exports| {
            exports.into_iter().flatten().for_each(|export| drop(export.lock().take()));
            Ok(py.None())
        })
        .uncancellable()
    }

    /// The ranges of one value: a buffer or a span, or a list of those. The regions that it makes for
    /// memory that is not registered are also added to `made`.
    pub(crate) fn ranges(
        &self,
        value: &Bound<'_, PyAny>,
        is_written: bool,
        made: &mut Vec<Region>,
    ) -> PyResult<Vec<(Region, Range<usize>)>> {
        let mut range = |part: &Bound<'_, PyAny>| {
            if let Ok(span) = part.cast::<Span>() {
                return span.get().resolve().map(Some);
            }
            let export = Export::of(part)?;
            if is_written && !export.is_writable {
                return Err(InvalidError::new_err("the buffer is read-only"));
            }
            if export.addresses.is_empty() {
                return Ok(None);
            }
            self.find(&export, is_written)
                .map(Ok)
                .or_else(|| {
                    Some(export.into_region(drop).map(|region| {
                        made.push(region.clone());
                        let whole = 0..region.len();
                        (region, whole)
                    }))
                })
                .transpose()
        };
        if value.is_instance_of::<PyList>() || value.is_instance_of::<PyTuple>() {
            Ok(each(value, range)?.into_iter().flatten().collect())
        } else {
            Ok(Vec::from_iter(range(value)?))
        }
    }

    fn find(&self, export: &Export, is_written: bool) -> Option<(Region, Range<usize>)> {
        let needed = if is_written { Access::WRITE } else { Access::READ };
        let suits = |it: &&Arc<Entry>| it.released.is_some() && it.region.access().contains(needed);
        self.0.lock().iter().filter(suits).find_map(|entry| {
            let start = export.addresses.start.checked_sub(entry.region.as_ptr().addr())?;
            let end = start + export.addresses.len();
            (end <= entry.region.len()).then(|| (entry.region.clone(), start..end))
        })
    }
}

/// The handle on an entry.
#[pyclass(frozen, module = "rdma_kv._native")]
pub(crate) struct Loan {
    #[pyo3(get)]
    len: usize,
    #[pyo3(get)]
    obstacle: Option<String>,
    place: Unforked<(Weak<Registry>, Weak<Entry>)>,
}

#[pymethods]
impl Loan {
    fn span(&self, start: usize, end: usize) -> PyResult<Span> {
        Ok(Span { entry: self.place.get()?.1.clone(), range: start..end })
    }

    fn close(&self) -> Pending {
        let (registry, entry) = self.place.own().cloned().unwrap_or_default();
        registry.upgrade().unwrap_or_default().remove(|it| Arc::as_ptr(it) == entry.as_ptr())
    }
}

/// A range of registered memory, from slicing a `Registration`.
#[pyclass(frozen, module = "rdma_kv")]
pub(crate) struct Span {
    entry: Weak<Entry>,
    range: Range<usize>,
}

#[pymethods]
impl Span {
    fn __len__(&self) -> usize {
        self.range.len()
    }
}

impl Span {
    fn resolve(&self) -> PyResult<(Region, Range<usize>)> {
        let entry = self.entry.upgrade();
        let entry = entry.ok_or_else(|| InvalidError::new_err("the registration is closed"))?;
        Ok((entry.region.clone(), self.range.clone()))
    }
}
