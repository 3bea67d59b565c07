//! Snapshots on disk: when they are taken, and how the last one went.

mod file;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant, SystemTime};

use futures::channel::oneshot;
use parking_lot::Mutex;
use rdma_kv_runtime::spawn_blocking;
use tracing::{error, info};

pub(crate) use self::file::load;
use crate::server::Shared;

/// How long the `save` rules wait after a failure.
const RETRY: Duration = Duration::from_secs(5);

pub(crate) struct Persistence {
    pub(crate) record: Mutex<Record>,
    /// Held during a save, so that an older snapshot never replaces a newer one.
    saving: Mutex<()>,
    /// By [`Manner`]. A save gives up when its own changes.
    cancellations: [AtomicU64; 2],
    /// Whether a primary has replaced all the data since the last save began.
    is_outdated: AtomicBool,
    /// The bytes of the file that have been loaded, and its size.
    pub(crate) loaded: [AtomicU64; 2],
}

#[derive(Clone)]
pub(crate) struct Record {
    /// The last save that succeeded, or the start.
    pub(crate) saved_at: SystemTime,
    /// The store's count of changes at that time.
    pub(crate) saved_changes: u64,
    pub(crate) saves: u64,
    /// By [`Manner`].
    under_way: [usize; 2],
    /// When the last attempt ended, and how long it took.
    pub(crate) last: Option<(Instant, Duration)>,
}

/// Whether somebody's reply waits for a save. Only the server's end cancels such a one.
#[derive(Clone, Copy)]
enum Manner {
    Awaited,
    Background,
}

impl Default for Persistence {
    fn default() -> Self {
        let record = Record {
            saved_at: SystemTime::now(),
            saved_changes: 0,
            saves: 0,
            under_way: [0; 2],
            last: None,
        };
        Self {
            record: Mutex::new(record),
            saving: Mutex::new(()),
            cancellations: Default::default(),
            is_outdated: AtomicBool::new(false),
            loaded: Default::default(),
        }
    }
}

impl Persistence {
    pub(crate) fn is_saving(&self) -> bool {
        self.record.lock().under_way != [0; 2]
    }

    /// Stops the saves that nobody waits for, and returns whether there were any. The file is left
    /// as it was.
    pub(crate) fn cancel_background(&self) -> bool {
        self.cancellations[Manner::Background as usize].fetch_add(1, Relaxed);
        self.record.lock().under_way[Manner::Background as usize] > 0
    }

    /// Stops every save, and the loading of the file.
    pub(crate) fn cancel_all(&self) {
        self.cancellations.iter().for_each(|count| _ = count.fetch_add(1, Relaxed));
    }

    /// For a replica whose data has all been replaced. If there are rules, it is saved in a second.
    pub(crate) fn outdate(&self) {
        self.cancel_background();
        self.is_outdated.store(true, Relaxed);
    }
}

/// A save that has been asked for. It counts as under way until this is dropped, however that comes.
struct Attempt {
    server: Arc<Shared>,
    manner: Manner,
    cancellations: u64,
}

impl Attempt {
    fn new(server: &Arc<Shared>, manner: Manner) -> Self {
        server.persistence.record.lock().under_way[manner as usize] += 1;
        let cancellations = server.persistence.cancellations[manner as usize].load(Relaxed);
        Self { server: server.clone(), manner, cancellations }
    }

    fn is_cancelled(&self) -> bool {
        self.server.persistence.cancellations[self.manner as usize].load(Relaxed)
            != self.cancellations
    }

    /// Blocks until the file is on the disk. It calls `begun` at the instant that the file is of.
    fn run(self, begun: impl FnOnce()) -> io::Result<()> {
        let (server, persistence) = (&self.server, &self.server.persistence);
        let (_turn, started) = (persistence.saving.lock(), Instant::now());
        let mut was_outdated = false;
        let begun = || {
            was_outdated = persistence.is_outdated.swap(false, Relaxed);
            begun();
        };
        let outcome = file::write(server, begun, || self.is_cancelled());
        let has_failed = outcome.is_err();
        if !(has_failed && self.is_cancelled()) && server.rules().save_failed != has_failed {
            server.amend(|rules| rules.save_failed = has_failed);
        }
        persistence.is_outdated.fetch_or(was_outdated && has_failed, Relaxed);
        let record = &mut *persistence.record.lock();
        record.last = Some((Instant::now(), started.elapsed()));
        record.saved_changes = outcome.inspect_err(|error| error!("{error}"))?;
        (record.saved_at, record.saves) = (SystemTime::now(), record.saves + 1);
        info!("saved the data in {:.2?}", started.elapsed());
        Ok(())
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        self.server.persistence.record.lock().under_way[self.manner as usize] -= 1;
    }
}

/// Starts a save on a thread of its own, which goes on even if the future is dropped.
pub(crate) fn save(server: &Arc<Shared>) -> impl Future<Output = io::Result<()>> + use<> {
    let attempt = Attempt::new(server, Manner::Awaited);
    let thread = spawn_blocking(move || attempt.run(|| ()));
    async { thread.await? }
}

/// Likewise, but it resolves as soon as no later write can get into the file.
pub(crate) fn save_in_background(server: &Arc<Shared>) -> impl Future<Output = ()> + use<> {
    let (attempt, (begun, has_begun)) =
        (Attempt::new(server, Manner::Background), oneshot::channel());
    drop(spawn_blocking(move || attempt.run(|| _ = begun.send(()))));
    // A save that fails before then says so in `INFO` and the log, like one that fails later.
    async { _ = has_begun.await }
}

/// After `FLUSHALL`, with the gate still closed: sees to it that a restart brings no key back, as far
/// as the `save` rules ask for a file at all. As in Valkey, a failure is that of any other save.
pub(crate) fn follow_wipe(server: &Arc<Shared>) -> impl Future<Output = ()> + use<> {
    server.persistence.cancel_background();
    let saved = (!server.rules().config.save.is_empty()).then(|| {
        server.replication.abandon_full_syncs();
        save(server)
    });
    async {
        if let Some(saved) = saved {
            let _ = saved.await;
        }
    }
}

/// Starts a save if a `save` rule asks for one.
pub(crate) fn tick(server: &Arc<Shared>) {
    let (rules, record) = (server.rules(), server.persistence.record.lock().clone());
    let has_just_failed =
        rules.save_failed && record.last.is_some_and(|(at, _)| at.elapsed() < RETRY);
    if rules.config.save.is_empty()
        || record.under_way != [0; 2]
        || has_just_failed
        || rules.loading
    {
        return;
    }
    let age = record.saved_at.elapsed().unwrap_or(Duration::MAX).as_secs();
    let needed =
        rules.config.save.iter().filter(|rule| age >= rule.seconds).map(|rule| rule.changes).min();
    let changes = || server.store.census().counters.changes - record.saved_changes;
    // After a failure writes may be refused, so no further change could be waited for.
    if rules.save_failed
        || server.persistence.is_outdated.load(Relaxed)
        || needed.is_some_and(|needed| changes() >= needed.max(1))
    {
        drop(save_in_background(server));
    }
}
