//! What TCP and Unix listeners share.

use std::io;

use futures::lock::Mutex;
use socket2::{SockAddr, Socket};

use crate::reactor::{Interest, Watch};

/// The kernel lowers it to `net.core.somaxconn`.
const BACKLOG: i32 = 4096;

/// Accepts on readiness, under io_uring too: a connection is either still in the kernel's queue or
/// in the caller's hands, so a dropped future cannot leak one.
pub(crate) struct Listener {
    socket: Watch<Socket>,
    /// Lines up tasks that accept at once, since a watch wakes only one.
    turn: Mutex<()>,
}

impl Listener {
    /// Listens on a socket that is bound.
    pub(crate) fn new(socket: Socket) -> io::Result<Self> {
        socket.listen(BACKLOG)?;
        socket.set_nonblocking(true)?;
        Ok(Self { socket: Watch::new(socket)?, turn: Mutex::new(()) })
    }

    pub(crate) fn socket(&self) -> &Socket {
        self.socket.get()
    }

    pub(crate) async fn accept(&self) -> io::Result<(Socket, SockAddr)> {
        let _turn = self.turn.lock().await;
        self.socket.io(Interest::Read, Socket::accept).await
    }
}
