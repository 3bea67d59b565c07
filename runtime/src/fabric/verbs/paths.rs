//! The ways of working that a device and a connection's options lead to.

use std::fmt;

use super::Device;
use crate::fabric::Options;

/// The receives that a peer may count on when it speaks Valkey's protocol. Where nothing makes it try
/// again, a message that finds none ends the connection.
const PROMISED_RECEIVES: usize = 1024;

#[derive(Clone, Copy)]
pub(super) struct Paths {
    pub(super) isolation: Isolation,
    /// The depth of the connection's own receive queue, unless it uses its core's.
    pub(super) own_receives: Option<usize>,
    pub(super) reads_in_place: bool,
    inline_bytes: usize,
    relaxed_ordering: bool,
}

/// What keeps other peers from the memory that one peer is granted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Isolation {
    /// A grant is a window that is bound to one queue pair. No memory region in the device's shared
    /// domain allows remote access.
    Windows,
    /// The connection has a domain to itself, and a grant is a memory region in it.
    Domain,
    /// Nothing but that they do not know its key: a grant is a memory region in the shared domain.
    Trust,
}

impl Paths {
    pub(super) fn choose(device: &Device, options: &Options) -> Self {
        let isolation = match options.isolated {
            false if device.memory_windows => Isolation::Windows,
            false if options.trusted => Isolation::Trust,
            _ => Isolation::Domain,
        };
        let is_shared = isolation != Isolation::Domain;
        let own_receives = match options.shared_receives {
            // A busy core's shared queue may run dry, which iWARP does not forgive.
            true if device.iwarp => Some(options.recv_depth.max(PROMISED_RECEIVES)),
            true if device.shared_receives && is_shared => None,
            _ => Some(options.recv_depth),
        };
        // Over iWARP the peer can write to whatever a read may land in, so that must hold nothing else.
        let reads_in_place = is_shared && !device.iwarp;
        let Device { inline_bytes, relaxed_ordering, .. } = *device;
        Self { isolation, own_receives, reads_in_place, inline_bytes, relaxed_ordering }
    }
}

impl Device {
    /// How a connection with these options would work on it, as `name=value` pairs between commas.
    /// This is for people to read, and its wording may change.
    pub fn paths(&self, options: &Options) -> impl fmt::Display + use<> {
        Paths::choose(self, options)
    }
}

impl fmt::Display for Paths {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let isolation = match self.isolation {
            Isolation::Windows => "windows",
            Isolation::Domain => "domains",
            Isolation::Trust => "none",
        };
        let way = |in_place| if in_place { "in-place" } else { "copied" };
        let (writes, reads) = (way(self.isolation != Isolation::Domain), way(self.reads_in_place));
        let receives = self.own_receives.map_or("shared".into(), |depth| depth.to_string());
        let ordering = if self.relaxed_ordering { "relaxed" } else { "strict" };
        write!(
            f,
            "isolation={isolation},large_writes={writes},reads={reads},receives={receives},"
        )?;
        write!(f, "inline={},ordering={ordering}", self.inline_bytes)
    }
}
