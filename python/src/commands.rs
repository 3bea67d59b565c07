//! Blocking commands. Each borrows a connection, whose core runs on the caller's own thread.

#![allow(unsafe_code)]

use std::pin::pin;

use parking_lot::Mutex;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use rdma_kv_client::{Client, Error, Options, Value};
use rdma_kv_runtime::internal::Hosted;
use rdma_kv_runtime::time::timeout;

use crate::error::{closed, exception};
use crate::fork::Unforked;
use crate::node::{Node, nodes};
use crate::target::{Target, seconds};
use crate::{SIGNAL_PERIOD, value};

/// The most connections that are kept for later calls. More are made if more threads call at once.
const MAX_IDLE: usize = 32;

#[pyclass(frozen, module = "rdma_kv._native")]
pub(crate) struct Commands {
    options: Options,
    #[pyo3(get)]
    is_cluster: bool,
    /// `None` once it is closed.
    idle: Unforked<Mutex<Option<Vec<Hosted<Client>>>>>,
}

#[pymethods]
impl Commands {
    #[new]
    fn new(py: Python<'_>, target: &Target) -> PyResult<Self> {
        let idle = Unforked::new(Mutex::new(Some(Vec::new())));
        let commands = Self { options: target.options()?, is_cluster: false, idle };
        let is_cluster = commands.run(py, async |client| Ok(client.is_cluster()))?;
        Ok(Self { is_cluster, ..commands })
    }

    #[pyo3(signature = (*words))]
    fn execute(&self, py: Python<'_>, words: &Bound<'_, PyTuple>) -> PyResult<Py<PyAny>> {
        let command = value::command(words)?;
        value::object(py, self.run(py, async |client| client.call(command).await)?)
    }

    #[pyo3(signature = (node, *words))]
    fn execute_on(&self, node: &Node, words: &Bound<'_, PyTuple>) -> PyResult<Py<PyAny>> {
        let (py, command) = (words.py(), value::command(words)?);
        value::object(py, self.run(py, async |client| client.call_on(&node.0, command).await)?)
    }

    fn primaries(&self, py: Python<'_>) -> PyResult<Vec<Node>> {
        self.run(py, async |client| client.primaries().await).map(nodes)
    }

    fn pipeline(&self, commands: &Bound<'_, PyAny>, is_atomic: bool) -> PyResult<Py<PyAny>> {
        let (py, commands) = (commands.py(), value::commands(commands)?);
        let replies = self.run(py, async |client| match is_atomic {
            true => client.transaction(commands).await,
            false => client.pipeline(commands).await,
        });
        value::object(py, Value::Array(replies?))
    }

    fn exists(&self, keys: &Bound<'_, PyAny>, lease: Option<f64>) -> PyResult<Vec<bool>> {
        let (py, keys) = (keys.py(), value::keys(keys)?);
        let lease = lease.map(|lease| seconds("lease", lease)).transpose()?;
        self.run(py, async |client| client.exists_each(keys, lease).await)
    }

    fn close(&self, py: Python<'_>) {
        let idle = self.idle.own().and_then(|idle| idle.lock().take());
        py.detach(|| drop(idle));
    }
}

impl Commands {
    fn run<T: Send>(
        &self,
        py: Python<'_>,
        call: impl AsyncFnOnce(&Client) -> Result<T, Error> + Send,
    ) -> PyResult<T> {
        let idle = self.idle.get()?;
        py.detach(|| {
            let known = idle.lock().as_mut().ok_or_else(closed)?.pop();
            let mut core = known.map_or_else(|| self.connect(), Ok)?;
            // If it is interrupted, the connection goes too: it may be blocked for ever.
            let outcome = core.run(async |client| interruptible(call(client)).await)?;
            let mut spare = Vec::new();
            match (&outcome, &mut *idle.lock()) {
                // The others are likely to be dead too, and each would wait for the server to be back.
                // In a cluster, they still have the other nodes.
                (Err(Error::Unsent(_) | Error::Unanswered(_)), Some(idle)) if !self.is_cluster => {
                    spare.append(idle)
                }
                (_, Some(idle)) if idle.len() < MAX_IDLE => idle.push(core),
                _ => {}
            }
            outcome.map_err(exception)
        })
    }

    fn connect(&self) -> PyResult<Hosted<Client>> {
        let options = self.options.clone();
        let connect =
            async || interruptible(Client::connect_with(options)).await?.map_err(exception);
        // SAFETY: the client keeps nothing in a thread-local, and nor do the calls above.
        unsafe { Hosted::new(connect) }.map_err(|error| exception(Error::Unsent(error)))?
    }
}

/// Fails if one of Python's signal handlers raises an exception while `future` is awaited.
pub(crate) async fn interruptible<T>(future: impl Future<Output = T>) -> PyResult<T> {
    let mut future = pin!(future);
    loop {
        if let Ok(output) = timeout(SIGNAL_PERIOD, &mut future).await {
            return Ok(output);
        }
        Python::try_attach(|py| py.check_signals()).transpose()?;
    }
}
