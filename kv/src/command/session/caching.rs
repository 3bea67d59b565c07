//! What a client that has turned tracking on caches.

use std::collections::BTreeSet;
use std::sync::Arc;

use rdma_kv_store::tracking::{Author, Cache as _, Reader, Stale};
use rdma_kv_store::{Db, Store};

use crate::command::{Args, Flag, Session};
use crate::shared::{Tracker, TrackingStatus, Warrant};

/// Which keys a client hears of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::command) enum Mode {
    /// Those that it has read.
    Reads,
    /// Those that it has read right after `CLIENT CACHING YES`.
    OptIn,
    /// Those that it has read, but not right after `CLIENT CACHING NO`.
    OptOut,
    /// All that have one of its prefixes.
    Broadcast,
}

/// Tracking ends when this is dropped. No stripe may be locked then.
pub(in crate::command) struct Caching {
    store: Arc<Store>,
    pub(in crate::command) tracker: Arc<Tracker>,
    reader: Reader,
    pub(in crate::command) mode: Mode,
    /// Whether `CLIENT CACHING` has made the next command or transaction an exception.
    pub(in crate::command) is_exception: bool,
    prefixes: BTreeSet<Arc<[u8]>>,
}

/// What the store has to know of the client that a command runs for. By default, nothing.
#[derive(Default)]
pub(in crate::command) struct Caller {
    author: Author,
    /// If it caches what the command reads.
    reader: Option<Reader>,
}

impl Caching {
    pub(in crate::command) fn start(session: &Session, mode: Mode) -> Self {
        let store = session.store().clone();
        let tracker = Arc::new(Tracker::new(session.client().clone(), session.warrant()));
        let reader: Reader = Arc::<Tracker>::downgrade(&tracker);
        store.start_tracking(&reader);
        Self { store, tracker, reader, mode, is_exception: false, prefixes: BTreeSet::new() }
    }

    /// After a change of the rules. With other rights it may no longer hear of keys that it has cached.
    pub(super) fn renew(&self, warrant: Warrant, has_other_rights: bool) {
        *self.tracker.warrant.lock() = warrant;
        if has_other_rights {
            self.tracker.forget(Stale::Everything);
        }
    }

    pub(in crate::command) fn prefixes(&self) -> &BTreeSet<Arc<[u8]>> {
        &self.prefixes
    }

    pub(in crate::command) fn follow(&mut self, prefix: &[u8]) {
        if !self.prefixes.contains(prefix) {
            self.prefixes.insert(self.store.follow_prefix(&self.reader, prefix));
        }
    }

    /// The prefixes themselves are shared between clients, and count as the store's.
    pub(super) fn bytes(&self) -> usize {
        self.prefixes.len() * size_of::<Arc<[u8]>>()
    }

    pub(in crate::command) fn caller(&self) -> Caller {
        let caches = match self.mode {
            Mode::Reads => true,
            Mode::OptIn => self.is_exception,
            Mode::OptOut => !self.is_exception,
            Mode::Broadcast => false,
        };
        Caller { author: self.tracker.author(), reader: caches.then(|| self.reader.clone()) }
    }

    pub(super) fn status(&self) -> TrackingStatus {
        TrackingStatus {
            is_broadcast: self.mode == Mode::Broadcast,
            redirect: self.tracker.redirect(),
            is_broken: self.tracker.is_broken(),
        }
    }
}

impl Drop for Caching {
    fn drop(&mut self) {
        self.store.stop_tracking(&self.reader, self.prefixes.iter().map(|prefix| &**prefix));
    }
}

impl Caller {
    /// [Runs](Db::run) a command, and then notes the keys that it has read.
    #[inline(never)]
    pub(in crate::command) fn run<'a, R>(
        &self,
        db: &mut Db<'a>,
        args: Args<'_>,
        command: impl FnOnce(&mut Db<'a>) -> R,
    ) -> R {
        let other = std::mem::replace(&mut db.author, self.author);
        let outcome = db.run(args.iter(), command);
        db.author = other;
        if let Some(reader) = self.reader.as_ref().filter(|_| args.command.has(Flag::ReadOnly)) {
            args.keys().for_each(|key| db.track(key, reader));
        }
        outcome
    }
}
