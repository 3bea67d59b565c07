//! The bus's counters in `CLUSTER INFO`.

use std::fmt;

use crate::wire::Kind;

/// The name of each type of message, by its number.
const NAMES: [&str; 11] = [
    "ping",
    "pong",
    "meet",
    "fail",
    "publish",
    "auth-req",
    "auth-ack",
    "update",
    "mfstart",
    "module",
    "publishshard",
];

#[derive(Debug, Default)]
pub(crate) struct Stats {
    pub(crate) sent: Traffic,
    pub(crate) received: Traffic,
    pub(crate) overflows: u64,
}

/// The messages in one direction.
#[derive(Debug, Default)]
pub(crate) struct Traffic {
    messages: [u64; NAMES.len()],
    bytes: [u64; NAMES.len()],
}

impl Traffic {
    pub(crate) fn count(&mut self, kind: Kind, len: usize) {
        let at = usize::from(kind.0);
        if at < NAMES.len() {
            self.messages[at] += 1;
            self.bytes[at] += len as u64;
        }
    }

    fn bytes_of(&self, wanted: fn(Kind) -> bool) -> u64 {
        (0..).zip(self.bytes).filter(|(kind, _)| wanted(Kind(*kind))).map(|(_, bytes)| bytes).sum()
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ways = [("sent", &self.sent), ("received", &self.received)];
        for (way, traffic) in ways {
            for (name, count) in NAMES.iter().zip(traffic.messages).filter(|(_, count)| *count > 0)
            {
                write!(f, "cluster_stats_messages_{name}_{way}:{count}\r\n")?;
            }
            write!(f, "cluster_stats_messages_{way}:{}\r\n", traffic.messages.iter().sum::<u64>())?;
        }
        let mut bytes = |group: &str, wanted: fn(Kind) -> bool| {
            ways.iter().try_for_each(|(way, traffic)| {
                write!(f, "cluster_stats_{group}bytes_{way}:{}\r\n", traffic.bytes_of(wanted))
            })
        };
        bytes("", |_| true)?;
        bytes("pubsub_", Kind::is_publish)?;
        bytes("module_", |kind| kind == Kind::MODULE)?;
        write!(f, "total_cluster_links_buffer_limit_exceeded:{}\r\n", self.overflows)
    }
}
