//! Accepting connections.

use std::fmt;
use std::io;
use std::net::SocketAddr;

use futures::lock::Mutex;

use super::{Address, Options, QueuePair, shm, verbs};

/// Takes requests for connections. Dropping it frees its address, and leaves the connections be.
pub struct Listener {
    fabric: Fabric<verbs::Listener, shm::Listener>,
    address: Address,
    /// Lines up tasks that accept at once.
    turn: Mutex<()>,
}

enum Fabric<V, S> {
    Verbs(V),
    Shm(S),
}

impl Listener {
    /// Listens on `address`. Up to 1,024 RDMA or 4,096 shm requests wait to be accepted.
    ///
    /// An unspecified IP address listens on every RDMA device, and port 0 picks a free port. An IPv6
    /// address takes no IPv4 connections, so both can share a port.
    ///
    /// An shm socket is created for its owner alone; change the file's mode to let others in. It
    /// replaces one that a dead process has left, and is removed with the listener.
    ///
    /// # Errors
    ///
    /// The error names the cause: there is no RDMA device (`NotFound`), the address is on none
    /// (`AddrNotAvailable`), it is in use (`AddrInUse`), or the locked-memory limit is too low
    /// (`OutOfMemory`).
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    pub fn bind(address: impl Into<Address>) -> io::Result<Self> {
        let (address, fabric) = match address.into() {
            Address::Rdma(address) => {
                let listener = verbs::Listener::bind(address)?;
                (listener.local_addr().into(), Fabric::Verbs(listener))
            }
            Address::Shm(path) => {
                let listener = shm::Listener::bind(&path)?;
                (Address::Shm(path), Fabric::Shm(listener))
            }
        };
        Ok(Self { fabric, address, turn: Mutex::new(()) })
    }

    /// The address that it listens on.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Waits for a request.
    ///
    /// # Errors
    ///
    /// `NotConnected` is final: the listener's device is gone, or the runtime has shut down. Others,
    /// such as a lack of descriptors, may pass.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no request is lost.
    pub async fn accept(&self) -> io::Result<Incoming> {
        let _turn = self.turn.lock().await;
        Ok(Incoming(match &self.fabric {
            Fabric::Verbs(listener) => Fabric::Verbs(listener.accept().await?),
            Fabric::Shm(listener) => Fabric::Shm(listener.accept().await?),
        }))
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Listener").field(&self.address).finish()
    }
}

/// A request for a connection. Send it to the core that should serve it; dropping it refuses it.
pub struct Incoming(Fabric<verbs::ConnectRequest, shm::PendingClient>);

impl Incoming {
    /// The IP address and port that it comes from, on a fabric that has them.
    pub fn peer_addr(&self) -> Option<SocketAddr> {
        match &self.0 {
            Fabric::Verbs(request) => Some(request.peer_addr()),
            Fabric::Shm(_) => None,
        }
    }

    /// The IP address and port that it came to, on a fabric that has them.
    pub fn local_addr(&self) -> Option<SocketAddr> {
        match &self.0 {
            Fabric::Verbs(request) => Some(request.local_addr()),
            Fabric::Shm(_) => None,
        }
    }

    /// Makes the connection, on this core. The peer has 15 s to do its part.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future refuses or ends the connection, and frees what it held.
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    pub async fn accept(self, options: &Options) -> io::Result<QueuePair> {
        options.check()?;
        match self.0 {
            Fabric::Verbs(request) => request.accept(options).await,
            Fabric::Shm(request) => request.accept(options).await.map(QueuePair::new),
        }
    }
}

impl fmt::Debug for Incoming {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Incoming").field("peer_addr", &self.peer_addr()).finish()
    }
}
