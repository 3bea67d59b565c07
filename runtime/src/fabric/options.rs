//! The settings of a queue pair.

use std::io;

use super::invalid;

/// The longest message. Beyond it, a write into a granted region is the better tool.
pub(super) const MAX_MESSAGE: usize = 1 << 20;

/// The size of a slot in a core's shared receive queue.
pub(super) const SHARED_MESSAGE: usize = 64;

/// The deepest queue. Two of them and a shared receive queue fit in one completion queue.
const MAX_DEPTH: usize = 4096;

/// How to set up one end of a [`QueuePair`](super::QueuePair).
///
/// A value out of range makes `connect` or `accept` fail. A depth is lowered to what the device has.
#[derive(Clone, Debug)]
pub struct Options {
    pub(super) send_depth: usize,
    pub(super) recv_depth: usize,
    pub(super) max_message: usize,
    pub(super) shared_receives: bool,
    pub(super) isolated: bool,
    pub(super) trusted: bool,
    pub(super) traffic_class: Option<u8>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            send_depth: 64,
            recv_depth: 64,
            max_message: 4096,
            shared_receives: false,
            isolated: false,
            trusted: false,
            traffic_class: None,
        }
    }
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many operations may be in flight before the next one waits: 2 to 4,096, by default 64.
    pub fn send_depth(mut self, depth: usize) -> Self {
        self.send_depth = depth;
        self
    }

    /// How many messages may await `recv` before the peer is held back: 1 to 4,096, by default 64.
    ///
    /// iWARP cannot hold a peer back. There one more message ends the connection.
    pub fn recv_depth(mut self, depth: usize) -> Self {
        self.recv_depth = depth;
        self
    }

    /// The longest message that this end receives: 1 byte to 1 MiB, by default 4 KiB. A longer one
    /// ends the connection. Room for [`recv_depth`](Self::recv_depth) of them stays pinned.
    pub fn max_message(mut self, bytes: usize) -> Self {
        self.max_message = bytes;
        self
    }

    /// Receives through the core's shared receive queue, so that a connection pins no memory for
    /// messages. This suits protocols that move their data by writes.
    ///
    /// It sets [`max_message`](Self::max_message) to 64 bytes, which is the most that it allows. A
    /// shared queue cannot hold back one peer, so instead the connection ends once 16,384 messages
    /// await `recv`. Where there is no such queue, the connection gets one of its own, which over
    /// iWARP has at least 1,024 slots.
    pub fn shared_receives(mut self) -> Self {
        self.shared_receives = true;
        self.max_message(SHARED_MESSAGE)
    }

    /// Gives the connection a protection domain of its own, and so its own receive queue and its own
    /// registration of each buffer. Shared buffers and sparing reads are copied instead. A device
    /// without type 2 memory windows works this way, unless the connection is [trusted](Self::trusted).
    pub fn isolated(mut self) -> Self {
        self.isolated = true;
        self
    }

    /// Does not isolate the connection on a device without memory windows, so that it uses registered
    /// memory without copying it. The price is that any peer on that device which is not isolated, and
    /// guesses a key and an address, can reach what this one is granted, until a moment after the
    /// connection has ended. With windows it has no effect.
    pub fn trusted(mut self) -> Self {
        self.trusted = true;
        self
    }

    /// The IP traffic class of this end's packets, by which a lossless RoCE network picks their
    /// priority. It is the DSCP times 4. An end that accepts takes its peer's class by default, and
    /// over iWARP or InfiniBand it cannot choose another.
    pub fn traffic_class(mut self, class: u8) -> Self {
        self.traffic_class = Some(class);
        self
    }

    pub(super) fn check(&self) -> io::Result<()> {
        let longest = if self.shared_receives { SHARED_MESSAGE } else { MAX_MESSAGE };
        [
            ("send_depth", self.send_depth, 2, MAX_DEPTH),
            ("recv_depth", self.recv_depth, 1, MAX_DEPTH),
            ("max_message", self.max_message, 1, longest),
        ]
        .into_iter()
        .find(|&(_, value, least, most)| !(least..=most).contains(&value))
        .map_or(Ok(()), |(name, value, least, most)| {
            Err(invalid(format!("{name} is {value}, but must be from {least} to {most}")))
        })
    }
}
