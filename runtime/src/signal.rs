//! Unix signals.

use std::fmt;
use std::io::{self, Read};
use std::os::unix::net::UnixStream;

use signal_hook::SigId;
use signal_hook::low_level::{pipe, unregister};

use crate::reactor::{Interest, Watch};

/// Receives one kind of signal. Every `Signal` of that kind gets each delivery, and deliveries
/// between two calls of [`recv`](Self::recv) count as one.
///
/// The first one replaces the signal's default action for the rest of the process's life.
/// Making one outside a runtime panics.
pub struct Signal {
    number: i32,
    deliveries: Watch<UnixStream>,
    registration: SigId,
}

impl Signal {
    /// Listens for the signal with this number, such as `libc::SIGHUP`.
    ///
    /// # Errors
    ///
    /// If there is no such signal, or it cannot safely be caught, like SIGKILL and SIGSEGV.
    pub fn new(number: i32) -> io::Result<Self> {
        if signal_hook::consts::FORBIDDEN.contains(&number) {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                format!("signal {number} cannot be caught"),
            ));
        }
        let (reader, writer) = UnixStream::pair()?;
        reader.set_nonblocking(true)?;
        let deliveries = Watch::new(reader)?;
        Ok(Self { number, deliveries, registration: pipe::register(number, writer)? })
    }

    /// Listens for SIGINT, which Ctrl-C sends.
    ///
    /// # Errors
    ///
    /// If the process is out of descriptors.
    pub fn interrupt() -> io::Result<Self> {
        Self::new(libc::SIGINT)
    }

    /// Listens for SIGTERM.
    ///
    /// # Errors
    ///
    /// If the process is out of descriptors.
    pub fn terminate() -> io::Result<Self> {
        Self::new(libc::SIGTERM)
    }

    /// Waits for the next delivery.
    ///
    /// # Errors
    ///
    /// If the runtime has shut down.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no delivery is lost.
    pub async fn recv(&mut self) -> io::Result<()> {
        let mut bytes = [0; 512];
        self.deliveries.io(Interest::Read, |mut reader| reader.read(&mut bytes)).await.map(drop)
    }
}

impl Drop for Signal {
    fn drop(&mut self) {
        unregister(self.registration);
    }
}

impl fmt::Debug for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Signal").field(&self.number).finish()
    }
}
