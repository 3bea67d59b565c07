//! Connections on threads of their own, for batches and for asyncio.

#![allow(unsafe_code)]

use std::io::ErrorKind;
use std::os::fd::{BorrowedFd, RawFd};
use std::sync::Arc;

use parking_lot::Mutex;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use rdma_kv_client::{Batch, Error, SendClient, SetOptions, Traffic, Value};
use rdma_kv_runtime::fabric::{Access, Region};

use crate::buffer::Export;
use crate::error::{InvalidError, RegistrationError, closed, exception};
use crate::fork::Unforked;
use crate::node::{Node, nodes};
use crate::pending::Pending;
use crate::registration::{Entry, Registry, Released, lend};
use crate::target::{Target, seconds};
use crate::value;

#[pyclass(frozen, module = "rdma_kv._native")]
pub(crate) struct Channel(Unforked<State>);

struct State {
    /// Once it is closed, only what it has moved is left.
    client: Mutex<Result<SendClient, Traffic>>,
    registry: Arc<Registry>,
    is_cluster: bool,
}

#[pymethods]
impl Channel {
    #[staticmethod]
    fn connect(target: &Target) -> PyResult<Pending> {
        Ok(Pending::new(SendClient::connect_with(target.options()?), |py, client| {
            let client = client.map_err(exception)?;
            let (is_cluster, client) = (client.is_cluster(), Mutex::new(Ok(client)));
            Self(Unforked::new(State { client, registry: Arc::default(), is_cluster }))
                .into_py_any(py)
        }))
    }

    #[pyo3(signature = (*words))]
    fn execute(&self, words: &Bound<'_, PyTuple>) -> PyResult<Pending> {
        let (client, command) = (self.client()?, value::command(words)?);
        Ok(reply(async move { client.call(command).await }))
    }

    #[pyo3(signature = (node, *words))]
    fn execute_on(&self, node: &Node, words: &Bound<'_, PyTuple>) -> PyResult<Pending> {
        let (client, node, command) = (self.client()?, node.0.clone(), value::command(words)?);
        Ok(reply(async move { client.call_on(&node, command).await }))
    }

    #[getter]
    fn is_cluster(&self) -> PyResult<bool> {
        Ok(self.0.get()?.is_cluster)
    }

    fn primaries(&self) -> PyResult<Pending> {
        let client = self.client()?;
        let found = async move { client.primaries().await };
        Ok(Pending::new(found, |py, found| nodes(found.map_err(exception)?).into_py_any(py)))
    }

    fn pipeline(&self, commands: &Bound<'_, PyAny>, is_atomic: bool) -> PyResult<Pending> {
        let (client, commands) = (self.client()?, value::commands(commands)?);
        Ok(reply(async move {
            match is_atomic {
                true => client.transaction(commands).await.map(Value::Array),
                false => client.pipeline(commands).await.map(Value::Array),
            }
        }))
    }

    fn exists(&self, keys: &Bound<'_, PyAny>, lease: Option<f64>) -> PyResult<Pending> {
        let (client, keys) = (self.client()?, value::keys(keys)?);
        let lease = lease.map(|lease| seconds("lease", lease)).transpose()?;
        let found = async move { client.exists_each(keys, lease).await };
        Ok(Pending::new(found, |py, found| found.map_err(exception)?.into_py_any(py)))
    }

    fn register(&self, buffer: &Bound<'_, PyAny>) -> PyResult<Pending> {
        let (region, released) = lend(Export::of(buffer)?)?;
        self.grant(region, Some(released))
    }

    fn register_dma_buf(&self, fd: RawFd, offset: u64, len: usize) -> PyResult<Pending> {
        if fd < 0 {
            return Err(InvalidError::new_err("the descriptor is negative"));
        }
        // SAFETY: it is only duplicated, which fails if it is not open.
        let file = unsafe { BorrowedFd::borrow_raw(fd) }.try_clone_to_owned();
        let region =
            file.and_then(|it| Region::from_dma_buf(it, offset, len, Access::READ | Access::WRITE));
        self.grant(region.map_err(|error| InvalidError::new_err(error.to_string()))?, None)
    }

    fn get_into(&self, keys: &Bound<'_, PyAny>, buffers: &Bound<'_, PyAny>) -> PyResult<Pending> {
        let (batch, made) = self.batch(keys, buffers, true)?;
        let client = self.client()?;
        Ok(Pending::of_transfer(move || client.get_batch(batch), made))
    }

    fn set_from(
        &self,
        keys: &Bound<'_, PyAny>,
        buffers: &Bound<'_, PyAny>,
        ttl: Option<f64>,
        only_if_new: bool,
    ) -> PyResult<Pending> {
        let options = if only_if_new { SetOptions::new().only_if_new() } else { SetOptions::new() };
        let ttl = ttl.map(|ttl| seconds("ttl", ttl)).transpose()?;
        let options = ttl.into_iter().fold(options, SetOptions::ttl);
        let (batch, made) = self.batch(keys, buffers, false)?;
        let client = self.client()?;
        Ok(Pending::of_transfer(move || client.set_batch(batch, options), made))
    }

    /// The bytes that went directly, and those that were copied.
    fn traffic(&self) -> PyResult<(u64, u64)> {
        let traffic =
            self.0.get()?.client.lock().as_ref().map_or_else(|last| *last, SendClient::traffic);
        Ok((traffic.direct_bytes, traffic.copied_bytes))
    }

    fn close(&self) -> Pending {
        let Some(State { client, registry, .. }) = self.0.own() else {
            return Registry::default().remove(|_| true);
        };
        let client = &mut *client.lock();
        *client = Err(client.as_ref().map_or_else(|last| *last, SendClient::traffic));
        registry.remove(|_| true)
    }
}

impl Channel {
    fn client(&self) -> PyResult<SendClient> {
        self.0.get()?.client.lock().clone().map_err(|_| closed())
    }

    fn grant(&self, region: Region, released: Option<Released>) -> PyResult<Pending> {
        let (client, registry) = (self.client()?, self.0.get()?.registry.clone());
        let granted = async move {
            client.grant(&region).await.map(|grant| Entry { region, grant, released })
        };
        Ok(Pending::new(granted, move |py, entry| match entry {
            Ok(entry) => registry.add(entry).into_py_any(py),
            Err(Error::Unsent(error)) if !is_about_connection(error.kind()) => {
                Err(RegistrationError::new_err(error.to_string()))
            }
            Err(error) => Err(exception(error)),
        }))
    }

    /// Also returns the regions that it has made for this batch.
    fn batch(
        &self,
        keys: &Bound<'_, PyAny>,
        buffers: &Bound<'_, PyAny>,
        is_written: bool,
    ) -> PyResult<(Batch, Vec<Region>)> {
        let (registry, keys) = (&self.0.get()?.registry, value::keys(keys)?);
        let (mut batch, mut made) = (Batch::new(), Vec::new());
        let values = value::each(buffers, |value| registry.ranges(value, is_written, &mut made))?;
        if keys.len() != values.len() {
            let counts = format!("there are {} keys, but {} buffers", keys.len(), values.len());
            return Err(InvalidError::new_err(counts));
        }
        for (key, ranges) in keys.into_iter().zip(&values) {
            let ranges = ranges.iter().map(|(region, range)| (region, range.clone()));
            batch.push(key, ranges).map_err(exception)?;
        }
        Ok((batch, made))
    }
}

/// Whether a grant has failed for its connection, and not for its memory.
fn is_about_connection(kind: ErrorKind) -> bool {
    use ErrorKind::*;
    matches!(
        kind,
        BrokenPipe
            | ConnectionAborted
            | ConnectionRefused
            | ConnectionReset
            | HostUnreachable
            | NetworkUnreachable
            | NotConnected
            | NotFound
            | TimedOut
            | UnexpectedEof
    )
}

fn reply(reply: impl Future<Output = Result<Value, Error>> + Send + 'static) -> Pending {
    Pending::new(reply, |py, reply| value::object(py, reply.map_err(exception)?))
}
