//! Saves, as commands see them: asking for one, cancelling it, and how the last one went.

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant, SystemTime};

use futures::channel::{mpsc, oneshot};
use parking_lot::Mutex;

pub(crate) struct Saves {
    pub(crate) record: Mutex<Record>,
    /// By [`Manner`]. A save gives up when its own changes.
    cancellations: [AtomicU64; 2],
    /// Whether a primary has replaced all the data since the last save began.
    pub(crate) is_outdated: AtomicBool,
    /// The bytes of the file that have been loaded, and its size.
    pub(crate) loaded: [AtomicU64; 2],
    requests: mpsc::UnboundedSender<SaveRequest>,
}

/// The saves that have yet to start. A client waits for the one that it asks for, and no save in the
/// background is asked for while another is under way.
pub(crate) type SaveRequests = mpsc::UnboundedReceiver<SaveRequest>;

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

impl Record {
    pub(crate) fn is_saving(&self) -> bool {
        self.under_way != [0; 2]
    }
}

/// Whether somebody's reply waits for a save. Only the server's end cancels such a one.
#[derive(Clone, Copy)]
enum Manner {
    Awaited,
    Background,
}

/// A save that has been asked for. It counts as under way until this is dropped, however that comes.
pub(crate) struct SaveRequest {
    place: UnderWay,
    /// Its manner's count of cancellations, when it was asked for.
    cancellations: u64,
    begun: Cell<Option<oneshot::Sender<()>>>,
    ended: oneshot::Sender<io::Result<()>>,
}

struct UnderWay(Arc<Saves>, Manner);

impl Saves {
    pub(super) fn new() -> (Self, SaveRequests) {
        let record = Record {
            saved_at: SystemTime::now(),
            saved_changes: 0,
            saves: 0,
            under_way: [0; 2],
            last: None,
        };
        let (requests, inbox) = mpsc::unbounded();
        let saves = Self {
            record: Mutex::new(record),
            cancellations: Default::default(),
            is_outdated: AtomicBool::new(false),
            loaded: Default::default(),
            requests,
        };
        (saves, inbox)
    }

    /// Asks for a save, and resolves when the file is on the disk. It goes on even if the future is
    /// dropped.
    pub(crate) fn save(self: &Arc<Self>) -> impl Future<Output = io::Result<()>> + use<> {
        let (_, has_ended) = self.request(Manner::Awaited);
        async { has_ended.await.map_err(|_| io::Error::other("the save was abandoned"))? }
    }

    /// Likewise, but it resolves as soon as no later write can get into the file.
    pub(crate) fn save_in_background(self: &Arc<Self>) -> impl Future<Output = ()> + use<> {
        let (has_begun, _) = self.request(Manner::Background);
        // A save that fails before then says so in `INFO` and the log, like one that fails later.
        async { _ = has_begun.await }
    }

    fn request(
        self: &Arc<Self>,
        manner: Manner,
    ) -> (oneshot::Receiver<()>, oneshot::Receiver<io::Result<()>>) {
        self.record.lock().under_way[manner as usize] += 1;
        let ((begun, has_begun), (ended, has_ended)) = (oneshot::channel(), oneshot::channel());
        // A request that cannot be sent is dropped, and both receivers learn of that.
        let _ = self.requests.unbounded_send(SaveRequest {
            place: UnderWay(self.clone(), manner),
            cancellations: self.cancellations[manner as usize].load(Relaxed),
            begun: Cell::new(Some(begun)),
            ended,
        });
        (has_begun, has_ended)
    }

    pub(crate) fn is_saving(&self) -> bool {
        self.record.lock().is_saving()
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

    pub(crate) fn is_loading_cancelled(&self) -> bool {
        self.cancellations[Manner::Awaited as usize].load(Relaxed) > 0
    }

    /// For a replica whose data has all been replaced. If there are rules, it is saved in a second.
    pub(crate) fn outdate(&self) {
        self.cancel_background();
        self.is_outdated.store(true, Relaxed);
    }
}

impl SaveRequest {
    pub(crate) fn is_cancelled(&self) -> bool {
        let UnderWay(saves, manner) = &self.place;
        saves.cancellations[*manner as usize].load(Relaxed) != self.cancellations
    }

    /// To be called at the instant that the file is of.
    pub(crate) fn begin(&self) {
        self.begun.take().map(|begun| begun.send(()));
    }

    pub(crate) fn end(self, outcome: io::Result<()>) {
        // Whoever is told must find that it is no longer under way.
        drop(self.place);
        let _ = self.ended.send(outcome);
    }
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        self.0.record.lock().under_way[self.1 as usize] -= 1;
    }
}
