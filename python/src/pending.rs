//! A call that runs on another thread, and the two ways to wait for it: blocking, or in asyncio.

use std::io::{ErrorKind, Read, Write};
use std::mem;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{BoxFuture, Either, select};
use parking_lot::Mutex;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use rdma_kv_client::Transfer;

use crate::SIGNAL_PERIOD;
use crate::error::exception;
use crate::fork::Unforked;

/// Makes the call's result, for which it needs the GIL.
type Finish = Box<dyn FnOnce(Python<'_>) -> PyResult<Py<PyAny>> + Send>;

/// Only one thread uses each, which polls it with the GIL held. Polling never blocks.
#[pyclass(frozen, module = "rdma_kv._native")]
pub(crate) struct Pending(Unforked<Mutex<State>>);

struct State {
    /// `None` once it has ended.
    future: Option<BoxFuture<'static, Finish>>,
    finish: Option<Finish>,
    /// A transfer is cancelled by dropping this.
    cancel: Option<oneshot::Sender<()>>,
    /// Whether its end says that memory is free. Anything else is cancelled by dropping it.
    must_end: bool,
}

impl Pending {
    pub(crate) fn new<T: Send + 'static>(
        future: impl Future<Output = T> + Send + 'static,
        finish: impl FnOnce(Python<'_>, T) -> PyResult<Py<PyAny>> + Send + 'static,
    ) -> Self {
        Self::with_cancel(future, finish, None)
    }

    /// Has it go on to its end even if it is cancelled.
    pub(crate) fn uncancellable(self) -> Self {
        self.0.own().into_iter().for_each(|state| state.lock().must_end = true);
        self
    }

    /// Its result is a list with each key's outcome, or its exception. `held` is dropped just before.
    ///
    /// It starts only when it is waited for, since Ctrl-C may come before that.
    pub(crate) fn of_transfer<T>(
        start: impl FnOnce() -> Transfer<T> + Send + 'static,
        held: impl Send + 'static,
    ) -> Self
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let (cancel, cancelled) = oneshot::channel();
        let future = async move {
            let mut transfer = start();
            if let Either::Left((outcomes, _)) = select(&mut transfer, cancelled).await {
                return outcomes;
            }
            transfer.cancel();
            transfer.await
        };
        let finish = |py: Python<'_>, outcomes: Vec<rdma_kv_client::Result<T>>| {
            drop(held);
            let outcomes = outcomes.into_iter().map(|outcome| match outcome {
                Ok(outcome) => outcome.into_py_any(py),
                Err(error) => Ok(exception(error).into_value(py).into()),
            });
            outcomes.collect::<PyResult<Vec<_>>>()?.into_py_any(py)
        };
        Self::with_cancel(future, finish, Some(cancel))
    }

    fn with_cancel<T: Send + 'static>(
        future: impl Future<Output = T> + Send + 'static,
        finish: impl FnOnce(Python<'_>, T) -> PyResult<Py<PyAny>> + Send + 'static,
        cancel: Option<oneshot::Sender<()>>,
    ) -> Self {
        let future = future.map(|output| Box::new(|py: Python<'_>| finish(py, output)) as Finish);
        let (future, must_end) = (Some(future.boxed()), cancel.is_some());
        Self(Unforked::new(Mutex::new(State { future, finish: None, cancel, must_end })))
    }

    fn advance(&self, waker: &Waker) -> PyResult<bool> {
        let state = &mut *self.0.get()?.lock();
        if let Some(future) = &mut state.future
            && let Poll::Ready(finish) = future.poll_unpin(&mut Context::from_waker(waker))
        {
            (state.future, state.finish) = (None, Some(finish));
        }
        Ok(state.future.is_none())
    }

    fn block(&self, py: Python<'_>) -> PyResult<()> {
        let waker = Arc::new(Unparker(thread::current())).into();
        while !self.advance(&waker)? {
            py.detach(|| thread::park_timeout(SIGNAL_PERIOD));
            py.check_signals()?;
        }
        Ok(())
    }
}

#[pymethods]
impl Pending {
    /// Blocks for its result. After Ctrl-C it waits until the call has let go of its memory, or for
    /// a second Ctrl-C.
    fn wait(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        if let Err(interruption) = self.block(py) {
            self.cancel()?;
            self.block(py)?;
            drop(self.result(py));
            return Err(interruption);
        }
        self.result(py)
    }

    /// Returns whether it has ended. If not, `bell` rings with `token` when it is worth polling again.
    fn poll(&self, bell: &Bell, token: u64) -> PyResult<bool> {
        self.advance(&Arc::new(Ringer(bell.0.clone(), token)).into())
    }

    /// It has to be polled to its end all the same.
    fn cancel(&self) -> PyResult<()> {
        let state = &mut *self.0.get()?.lock();
        state.cancel = None;
        state.future.take_if(|_| !state.must_end);
        Ok(())
    }

    /// For one that has ended. It is `None` the second time.
    fn result(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        let finish = self.0.get()?.lock().finish.take();
        finish.map_or_else(|| Ok(py.None()), |finish| finish(py))
    }
}

struct Unparker(Thread);

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// A descriptor that an event loop watches, and the tokens of the calls that have made it readable.
#[pyclass(frozen, module = "rdma_kv._native")]
pub(crate) struct Bell(Arc<Tokens>);

struct Tokens {
    rung: Mutex<Vec<u64>>,
    reader: UnixStream,
    /// It holds one byte while there are tokens.
    writer: UnixStream,
}

struct Ringer(Arc<Tokens>, u64);

impl Wake for Ringer {
    fn wake(self: Arc<Self>) {
        let mut rung = self.0.rung.lock();
        if rung.is_empty() {
            // One byte always fits, and the other end lives as long as this one.
            let _ = (&self.0.writer).write(&[0]);
        }
        rung.push(self.1);
    }
}

#[pymethods]
impl Bell {
    #[new]
    fn new() -> PyResult<Self> {
        let (reader, writer) = UnixStream::pair()?;
        reader.set_nonblocking(true)?;
        Ok(Self(Arc::new(Tokens { rung: Mutex::default(), reader, writer })))
    }

    fn fileno(&self) -> RawFd {
        self.0.reader.as_raw_fd()
    }

    fn take(&self) -> PyResult<Vec<u64>> {
        let mut rung = self.0.rung.lock();
        match (&self.0.reader).read(&mut [0]) {
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error.into()),
            _ => Ok(mem::take(&mut rung)),
        }
    }
}
