//! A replica, as its primary sees it.

use std::mem;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use rdma_kv_cluster::NodeId;

use crate::config::Primary;
use crate::shared::Client;

/// What it has said with `REPLCONF`.
#[derive(Clone, Default)]
pub(crate) struct Handshake {
    pub(crate) host: Option<String>,
    pub(crate) port: u16,
    /// Its name in a cluster.
    pub(crate) node: Option<NodeId>,
    /// Whether it has said that it runs `CLUSTER SETSLOT`, as Valkey does from version 8 on.
    pub(crate) sets_slots: bool,
    /// Whether it takes a snapshot of unknown length.
    pub(crate) takes_eof: bool,
    /// Whether it reads the snapshot out of our memory.
    pub(crate) reads_table: bool,
    /// Whether it wants only the snapshot.
    pub(crate) rdb_only: bool,
    pub(crate) omits: Omissions,
}

/// What it wants left out of the snapshot.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Omissions {
    pub(crate) keys: bool,
    pub(crate) libraries: bool,
}

pub(crate) struct Replica {
    pub(crate) client: Arc<Client>,
    pub(crate) handshake: Handshake,
    pub(crate) progress: Mutex<Progress>,
}

#[derive(Clone, Copy)]
pub(crate) struct Progress {
    pub(crate) phase: Phase,
    /// How many areas of the table it has read.
    pub(crate) areas: u64,
    /// How much of the stream it has applied.
    pub(crate) offset: u64,
    /// How much of that its append-only file has on the disk, if it has one.
    pub(crate) synced: Option<u64>,
    pub(crate) heard: Instant,
    /// The bytes that had been received from it, and sent to it, when they were last looked at.
    traffic: [u64; 2],
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    Waiting,
    Syncing,
    /// It has the whole snapshot, and has yet to say so.
    Loading,
    Online,
}

impl Replica {
    pub(crate) fn new(client: Arc<Client>, handshake: Handshake) -> Self {
        let progress = Progress {
            phase: Phase::Waiting,
            areas: 0,
            offset: 0,
            synced: None,
            heard: Instant::now(),
            traffic: [0; 2],
        };
        Self { client, handshake, progress: Mutex::new(progress) }
    }

    pub(crate) fn enter(&self, phase: Phase) {
        let progress = &mut *self.progress.lock();
        (progress.phase, progress.heard) = (phase, Instant::now());
    }

    /// Whatever it sends is a sign of life. So is its taking a part of the snapshot.
    pub(crate) fn note_traffic(&self) {
        let (progress, gauges) = (&mut *self.progress.lock(), &self.client.gauges);
        let [received, sent] = [gauges.received.get(), gauges.sent.get()];
        let [had_received, had_sent] = mem::replace(&mut progress.traffic, [received, sent]);
        if received != had_received || (sent != had_sent && self.is_sent_snapshot(progress.phase)) {
            progress.heard = Instant::now();
        }
    }

    pub(crate) fn acknowledge(&self, offset: u64) {
        let progress = &mut *self.progress.lock();
        (progress.offset, progress.heard) = (offset.max(progress.offset), Instant::now());
        if progress.phase == Phase::Loading {
            progress.phase = Phase::Online;
        }
    }

    /// A number that changes whenever it gets closer to the end of the stream.
    pub(crate) fn advance(&self) -> u64 {
        let progress = *self.progress.lock();
        let sent = if self.is_sent_snapshot(progress.phase) { progress.traffic[1] } else { 0 };
        progress.offset.wrapping_add(progress.areas).wrapping_add(sent)
    }

    /// Whether what it is sent is a snapshot, which it does not acknowledge as it goes.
    fn is_sent_snapshot(&self, phase: Phase) -> bool {
        matches!(phase, Phase::Syncing | Phase::Loading) && !self.handshake.reads_table
    }

    /// How to follow it.
    pub(crate) fn address(&self) -> Primary {
        Primary { host: self.host(), port: self.handshake.port }
    }

    /// Where clients reach it.
    pub(crate) fn host(&self) -> String {
        let seen = || self.client.peer.ip().map_or("127.0.0.1".into(), |ip| ip.to_string());
        self.handshake.host.clone().unwrap_or_else(seen)
    }
}
