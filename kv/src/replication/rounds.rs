//! Full syncs. The replicas that ask at about the same time share a *round*: one snapshot, one table.
//! Only those that want the same parts of the snapshot can share one.

use std::io::{self, BufWriter};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{mem, thread};

use futures::channel::oneshot;
use parking_lot::Mutex;
use rdma_kv_cluster::OPEN_SLOTS_FIELD;
use rdma_kv_rdb::{Version, Writer};
use rdma_kv_runtime::spawn_blocking;
use rdma_kv_store::{Position, Store, Tail};
use tracing::{info, warn};

use super::table::{Filler, MappingTable, Patience};
use crate::config::Transport;
use crate::shared::{Node, Replica, Rulebook, Saves};

/// How often a round that waits for more replicas looks who is there.
const GATHERING_PERIOD: Duration = Duration::from_millis(10);

pub(super) struct Rounds {
    store: Arc<Store>,
    rulebook: Arc<Rulebook>,
    saves: Arc<Saves>,
    node: Option<Arc<Node>>,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    applicants: Vec<Applicant>,
    has_thread: bool,
}

struct Applicant {
    replica: Arc<Replica>,
    since: Instant,
    seat: oneshot::Sender<(Seat, Tail)>,
}

/// A replica's place in a round.
pub(super) struct Seat {
    pub(super) table: Arc<MappingTable>,
    pub(super) reader: usize,
    /// Where in the stream the snapshot was taken.
    pub(super) position: Position,
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.table.leave(self.reader);
    }
}

impl Rounds {
    pub(super) fn new(
        store: Arc<Store>,
        rulebook: Arc<Rulebook>,
        saves: Arc<Saves>,
        node: Option<Arc<Node>>,
    ) -> Self {
        Self { store, rulebook, saves, node, queue: Mutex::default() }
    }

    /// Resolves when the replica's round begins, also with the stream from then on.
    pub(super) fn join(self: &Arc<Self>, replica: Arc<Replica>) -> oneshot::Receiver<(Seat, Tail)> {
        let (queue, (seat, seated)) = (&mut *self.queue.lock(), oneshot::channel());
        queue.applicants.push(Applicant { replica, since: Instant::now(), seat });
        if !mem::replace(&mut queue.has_thread, true) {
            let rounds = self.clone();
            drop(spawn_blocking(move || rounds.hold_all()));
        }
        seated
    }

    fn hold_all(&self) {
        while let Some(applicants) = self.gather() {
            let (replicas, started) =
                (Vec::from_iter(applicants.iter().map(|it| it.replica.clone())), Instant::now());
            match self.hold(applicants) {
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

    fn gather(&self) -> Option<Vec<Applicant>> {
        loop {
            let (config, mut queue) = (&self.rulebook.rules().config, self.queue.lock());
            queue.applicants.retain(|it| !it.seat.is_canceled());
            queue.has_thread = !queue.applicants.is_empty();
            let first = queue.applicants.first()?;
            let has_waited = first.since.elapsed().as_secs() >= config.repl_sync_delay;
            let omits = first.replica.handshake.omits;
            let is_alike = |it: &Applicant| it.replica.handshake.omits == omits;
            let count = queue.applicants.iter().filter(|it| is_alike(it)).count();
            if has_waited || (1..=count).contains(&config.repl_sync_replicas) {
                return Some(queue.applicants.extract_if(.., |it| is_alike(it)).collect());
            }
            drop(queue);
            thread::sleep(GATHERING_PERIOD);
        }
    }

    fn hold(&self, applicants: Vec<Applicant>) -> io::Result<()> {
        let replicas = || applicants.iter().map(|it| &it.replica);
        let omits = applicants[0].replica.handshake.omits;
        let pinned = replicas()
            .any(|it| it.handshake.reads_table && it.client.peer.transport() == Transport::Rdma);
        // Those who read the table check each area instead.
        let checksum = replicas().any(|it| !it.handshake.reads_table);
        let table = Arc::new(MappingTable::new(
            self.rulebook.rules().config.repl_table_size,
            pinned,
            replicas().cloned(),
        )?);

        let (snapshot, (tails, open_slots)) = self.store.snapshot(|| {
            let open_slots = self.node.as_ref().and_then(|it| it.with(|it, _| it.open_slots()));
            (Vec::from_iter(replicas().map(|_| self.store.journal.begin())), open_slots)
        });
        let selected = tails[0].1.selected.unwrap_or_default();
        for (reader, (applicant, (tail, position))) in applicants.into_iter().zip(tails).enumerate()
        {
            // One that has left gives up its seat at once.
            let _ = applicant.seat.send((Seat { table: table.clone(), reader, position }, tail));
        }
        let patience = || self.patience();
        let out = BufWriter::with_capacity(32 << 10, Filler::new(&table, &patience));
        let version = Version::holding(snapshot.has_field_deadlines && !omits.keys);
        let mut aux = vec![("repl-stream-db", selected.to_string())];
        aux.extend(open_slots.map(|slots| (OPEN_SLOTS_FIELD, slots)));
        let mut writer = Writer::new(out, version, &aux, checksum)?;
        if !omits.libraries {
            snapshot.libraries.iter().try_for_each(|source| writer.library(source))?;
        }
        for (index, entry) in snapshot.take_while(|_| !omits.keys) {
            writer.entry(index, &entry)?;
        }
        // There is never more than one table.
        table.await_readers(writer.finish()?.into_inner()?.finish(), &patience);
        Ok(())
    }

    fn patience(&self) -> Patience {
        let has_applicants = self.queue.lock().applicants.iter().any(|it| !it.seat.is_canceled());
        Patience {
            others_wait: has_applicants || self.saves.is_saving(),
            timeout: Duration::from_secs(self.rulebook.rules().config.repl_timeout),
        }
    }
}
