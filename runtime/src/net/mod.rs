//! TCP and Unix sockets, on the same loop as the fabrics.
//!
//! The streams implement [`AsyncRead`](futures::io::AsyncRead) and
//! [`AsyncWrite`](futures::io::AsyncWrite), and behave alike under io_uring and epoll:
//!
//! - A write needs no flush. It reaches the kernel by the end of the loop's turn, or as soon after
//!   as the peer makes room; `flush` waits until it has. A stream holds up to 512 KiB of them.
//! - Dropping a stream still delivers what was written, if the peer takes it within 10 s.
//! - `close` flushes and ends the writing half.
//!
//! # Cancel safety
//!
//! The stream, not the future, owns the buffers that the kernel uses. A `read` that is dropped
//! loses no byte, and a `write` that is dropped before it resolves has written none.
//!
//! Making a socket outside a runtime panics.

mod listener;
mod socket;
mod tcp;
mod unix;
mod uring_reader;
mod uring_writer;

pub(crate) use self::listener::Listener;
pub(crate) use self::socket::connect;
pub use self::tcp::{TcpListener, TcpStream};
pub use self::unix::{UnixListener, UnixStream};
