//! What a peer can do wrong.

use std::io;

/// A way in which a peer has broken the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Violation {
    #[error("the peer sent a control message of {0} bytes instead of 32")]
    Length(usize),
    #[error("the peer sent a control message with the unknown opcode {0}")]
    Opcode(u16),
    #[error("the peer sent {0}")]
    Unexpected(&'static str),
    #[error("the peer announced {count} bytes, but the RX buffer has room for {room}")]
    Overrun { count: u32, room: usize },
    #[error("the peer offered an unusable RX buffer of {len} bytes at {addr:#x}")]
    Offer { addr: u64, len: u64 },
    #[error("the peer offered an RX buffer while {0} bytes of its last one were unused")]
    EarlyOffer(u64),
    #[error("the peer keeps asking for features, and does not take the answers")]
    Flood,
}

impl From<Violation> for io::Error {
    fn from(violation: Violation) -> Self {
        Self::new(io::ErrorKind::InvalidData, violation)
    }
}
