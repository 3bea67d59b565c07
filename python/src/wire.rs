//! A connection's bare byte stream, in place of the socket of a blocking valkey-py or redis-py.

#![allow(unsafe_code)]

use std::future::poll_fn;
use std::io;
use std::ops::Range;
use std::pin::Pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures::io::{AsyncRead, AsyncWrite};
use futures::task::AtomicWaker;
use parking_lot::{Mutex, MutexGuard};
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use rdma_kv_client::{Options, open_stream};
use rdma_kv_protocol::internal::ByteStream;
use rdma_kv_runtime::internal::Hosted;
use rdma_kv_runtime::time::timeout;

use crate::SIGNAL_PERIOD;
use crate::buffer::Export;
use crate::commands::interruptible;
use crate::fork::Unforked;
use crate::target::Target;

/// What those libraries ask for at a time.
pub(crate) const READ_SIZE: usize = 64 << 10;

/// The turns of the loop in which bytes that have arrived reach a reader.
const TURNS_TO_READ: usize = 3;

/// One thread may send while another waits to receive, as a subscriber's do.
#[pyclass(frozen, module = "rdma_kv._native")]
pub(crate) struct Wire(Unforked<Shared>);

struct Shared {
    /// `None` once it is closed.
    core: Mutex<Option<Hosted<Stream>>>,
    /// How many threads want the core, to send or to close. One that is reading then gives it up.
    wanted: AtomicUsize,
    reader: AtomicWaker,
}

struct Stream {
    transport: Box<dyn ByteStream>,
    input: Box<[u8]>,
    unread: Range<usize>,
}

#[pymethods]
impl Wire {
    #[new]
    fn new(py: Python<'_>, target: &Target, limit: f64) -> PyResult<Self> {
        let options = target.options()?;
        let open = async || {
            let transport = interruptible(open(options, limit)).await??;
            PyResult::Ok(Stream { transport, input: vec![0; READ_SIZE].into(), unread: 0..0 })
        };
        // SAFETY: a stream keeps nothing in a thread-local.
        let core = Mutex::new(Some(py.detach(|| unsafe { Hosted::new(open) })??));
        Ok(Self(Unforked::new(Shared { core, wanted: 0.into(), reader: AtomicWaker::new() })))
    }

    /// Returns whether it was all sent within `limit` seconds.
    fn send(&self, data: &Bound<'_, PyAny>, limit: Option<f64>) -> PyResult<bool> {
        let (py, export) = (data.py(), Export::of(data)?);
        let mut rest = export.bytes();
        let sent = self.0.get()?.drive(py, limit, true, |stream, cx| {
            while !rest.is_empty() {
                rest = &rest[ready!(Pin::new(&mut stream.transport).poll_write(cx, rest))?..];
            }
            Poll::Ready(Ok(()))
        });
        Ok(sent?.is_some())
    }

    /// Up to `most` bytes, which are none at the end of the stream. `None` if it ran out of time.
    fn receive<'py>(
        &self,
        py: Python<'py>,
        most: usize,
        limit: Option<f64>,
    ) -> PyResult<Option<Bound<'py, PyBytes>>> {
        let bytes = self.0.get()?.drive(py, limit, false, |stream, cx| {
            if stream.unread.is_empty() {
                stream.unread =
                    0..ready!(Pin::new(&mut stream.transport).poll_read(cx, &mut stream.input))?;
            }
            let (start, count) = (stream.unread.start, most.min(stream.unread.len()));
            stream.unread.start += count;
            Poll::Ready(Ok(stream.input[start..][..count].to_vec()))
        });
        Ok(bytes?.map(|bytes| PyBytes::new(py, &bytes)))
    }

    fn close(&self, py: Python<'_>) {
        if let Some(shared) = self.0.own() {
            py.detach(|| drop(shared.lock(true).take()));
        }
    }
}

pub(crate) async fn open(options: Options, limit: f64) -> io::Result<Box<dyn ByteStream>> {
    let late =
        |_| io::Error::new(io::ErrorKind::TimedOut, format!("cannot connect to {options} in time"));
    timeout(duration(limit), open_stream(&options)).await.map_err(late)?
}

fn duration(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(Duration::MAX)
}

impl Shared {
    fn lock(&self, is_urgent: bool) -> MutexGuard<'_, Option<Hosted<Stream>>> {
        if !is_urgent {
            return self.core.lock();
        }
        self.wanted.fetch_add(1, SeqCst);
        self.reader.wake();
        let core = self.core.lock();
        self.wanted.fetch_sub(1, SeqCst);
        core
    }

    /// Polls `step` for up to `limit` seconds, in spells between which others get the core.
    fn drive<T: Send>(
        &self,
        py: Python<'_>,
        limit: Option<f64>,
        is_urgent: bool,
        mut step: impl FnMut(&mut Stream, &mut Context<'_>) -> Poll<io::Result<T>> + Send,
    ) -> PyResult<Option<T>> {
        let (started, limit) = (Instant::now(), limit.map_or(Duration::MAX, duration));
        loop {
            let (spell, mut turns) =
                (SIGNAL_PERIOD.min(limit.saturating_sub(started.elapsed())), 0);
            let step = &mut step;
            let work = async |stream: &mut Stream| {
                let steps = poll_fn(|cx| {
                    self.reader.register(cx.waker());
                    turns += 1;
                    match step(stream, cx) {
                        Poll::Pending if !is_urgent && self.wanted.load(SeqCst) > 0 => {
                            Poll::Ready(None)
                        }
                        Poll::Pending if spell.is_zero() && turns > TURNS_TO_READ => {
                            Poll::Ready(None)
                        }
                        Poll::Pending if spell.is_zero() => {
                            cx.waker().wake_by_ref();
                            Poll::Pending
                        }
                        poll => poll.map(Some),
                    }
                });
                if spell.is_zero() {
                    steps.await
                } else {
                    timeout(spell, steps).await.unwrap_or(None)
                }
            };
            let outcome = py.detach(|| {
                let mut core = self.lock(is_urgent);
                let outcome = match &mut *core {
                    Some(core) => core.run(work).transpose(),
                    None => Err(io::Error::from_raw_os_error(libc::EBADF)),
                };
                MutexGuard::unlock_fair(core);
                outcome
            })?;
            if outcome.is_some() || started.elapsed() >= limit {
                return Ok(outcome);
            }
            py.check_signals()?;
        }
    }
}
