//! The shared-memory fabric: queue pairs between processes on one host.
//!
//! Each end owns an [`Inbox`](inbox::Inbox), which the peer maps and puts messages in. A write or a
//! read is a copy to or from a mapping of the peer's region. A Unix socket carries what memory
//! cannot: the descriptors of those mappings, a doorbell for an end that sleeps, and the hang-up.
//!
//! The peer can change any shared byte at any moment. So every value is read once, into our own
//! memory, and checked there; sizes come from the socket and never from shared memory; and only
//! files that are sealed against shrinking are mapped, since a missing page would be a `SIGBUS`.
//!
//! A program's own memory has no descriptor to map, so that is [lent](lending) instead.

mod connection;
mod exports;
mod guard;
mod handshake;
mod imports;
mod inbox;
mod lending;
mod notes;
mod poller;
mod process;

use std::io;

pub(super) use self::handshake::{Listener, PendingClient, connect};
pub(super) use self::poller::Local;

/// The error for a peer that has broken the protocol.
fn violation(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the peer {what}"))
}
