//! Full syncs. The replicas that ask at about the same time share a *round*: one snapshot, one table.

use std::io::{self, BufWriter};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{mem, thread};

use futures::channel::oneshot;
use parking_lot::Mutex;
use rdma_kv_rdb::Writer;
use rdma_kv_runtime::spawn_blocking;
use rdma_kv_store::{Position, Tail};
use tracing::{info, warn};

use super::Replica;
use super::table::{Filler, MappingTable};
use crate::server::{Shared, Transport};

/// How often a round that waits for more replicas looks who is there.
const GATHERING_PERIOD: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct Rounds(Mutex<Queue>);

#[derive(Default)]
struct Queue {
    applicants: Vec<Applicant>,
    has_thread: bool,
}

impl Rounds {
    pub(super) fn has_applicants(&self) -> bool {
        self.0.lock().applicants.iter().any(|it| !it.seat.is_canceled())
    }
}

struct Applicant {
    replica: Arc<Replica>,
    since: Instant,
    seat: oneshot::Sender<(Seat, Tail)>,
}

/// A replica's place in a round.
pub(crate) struct Seat {
    pub(crate) table: Arc<MappingTable>,
    pub(crate) reader: usize,
    /// Where in the stream the snapshot was taken.
    pub(crate) position: Position,
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.table.leave(self.reader);
    }
}

/// Resolves when the replica's round begins, also with the stream from then on.
pub(crate) fn join_round(
    server: &Arc<Shared>,
    replica: Arc<Replica>,
) -> oneshot::Receiver<(Seat, Tail)> {
    let (queue, (seat, seated)) = (&mut *server.replication.rounds.0.lock(), oneshot::channel());
    queue.applicants.push(Applicant { replica, since: Instant::now(), seat });
    if !mem::replace(&mut queue.has_thread, true) {
        let server = server.clone();
        drop(spawn_blocking(move || hold_rounds(&server)));
    }
    seated
}

fn hold_rounds(server: &Shared) {
    while let Some(applicants) = gather(server) {
        let (replicas, started) =
            (Vec::from_iter(applicants.iter().map(|it| it.replica.clone())), Instant::now());
        match hold_round(server, applicants) {
            Ok(()) => info!(
                "a full sync of {} replicas has ended, after {:.2?}",
                replicas.len(),
                started.elapsed()
            ),
            Err(error) => {
                warn!("a full sync has failed: {error}");
                replicas.iter().for_each(|replica| replica.client.kill());
            }
        }
    }
}

fn gather(server: &Shared) -> Option<Vec<Applicant>> {
    loop {
        let (config, mut queue) = (&server.rules().config, server.replication.rounds.0.lock());
        queue.applicants.retain(|it| !it.seat.is_canceled());
        queue.has_thread = !queue.applicants.is_empty();
        let has_waited =
            queue.applicants.first()?.since.elapsed().as_secs() >= config.repl_sync_delay;
        if has_waited || (1..=queue.applicants.len()).contains(&config.repl_sync_replicas) {
            return Some(mem::take(&mut queue.applicants));
        }
        drop(queue);
        thread::sleep(GATHERING_PERIOD);
    }
}

fn hold_round(server: &Shared, applicants: Vec<Applicant>) -> io::Result<()> {
    let replicas = || applicants.iter().map(|it| &it.replica);
    let pinned = replicas()
        .any(|it| it.handshake.reads_table && it.client.peer.transport() == Transport::Rdma);
    // Those who read the table check each area instead.
    let checksum = replicas().any(|it| !it.handshake.reads_table);
    let table = Arc::new(MappingTable::new(
        server.rules().config.repl_table_size,
        pinned,
        replicas().cloned(),
    )?);

    let (snapshot, tails) =
        server.store.snapshot(|| Vec::from_iter(replicas().map(|_| server.store.journal.begin())));
    let selected = tails[0].1.selected.unwrap_or_default();
    for (reader, (applicant, (tail, position))) in applicants.into_iter().zip(tails).enumerate() {
        // One that has left gives up its seat at once.
        let _ = applicant.seat.send((Seat { table: table.clone(), reader, position }, tail));
    }
    let out = BufWriter::with_capacity(32 << 10, Filler::new(&table, server));
    let mut writer = Writer::new(out, &[("repl-stream-db", selected.to_string())], checksum)?;
    for (index, entry) in snapshot {
        writer.entry(index, &entry)?;
    }
    // There is never more than one table.
    table.await_readers(writer.finish()?.into_inner()?.finish(), server);
    Ok(())
}
