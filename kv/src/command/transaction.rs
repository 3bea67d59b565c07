//! Queued commands, and the watched keys that may keep them from running.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rdma_kv_store::{Db, DbIndex, Key, Store, StripeSet, Ticket, Timestamp};

use super::args::database;
use super::{Args, Call, Flag, Run};

/// A client's state between `WATCH` or `MULTI`, and `EXEC`.
pub(super) struct Multi {
    pub(super) transaction: Option<Transaction>,
    pub(super) watches: Watches,
}

impl Multi {
    pub(super) fn new(store: Arc<Store>) -> Self {
        Self { transaction: None, watches: Watches::new(store) }
    }

    /// Forgets the queued commands and the watched keys. No stripe may be locked.
    pub(super) fn discard(&mut self) {
        self.transaction = None;
        self.watches.clear();
    }
}

#[derive(Default)]
pub(super) struct Transaction {
    pub(super) calls: Vec<Call>,
    pub(super) bytes: usize,
    /// The flags of all its commands but scripts, which are [looked at](super::admission) at the end.
    pub(super) flags: u32,
    /// Whether a command was refused.
    pub(super) failed: bool,
    /// The database that its next command will run in, if it has chosen one.
    pub(super) selected: Option<DbIndex>,
}

impl Transaction {
    pub(super) fn queue(&mut self, args: Args<'_>, databases: usize) {
        if args.command.name == "select" {
            self.selected = database(&args[1], databases).ok().or(self.selected);
        }
        if !self.failed {
            let call = Call::from(args);
            self.bytes += call.size();
            if !matches!(args.command.run, Run::Exclusive(..)) {
                self.flags |= args.command.mask;
            }
            self.calls.push(call);
        }
    }

    /// What to lock for it, unless it has commands that need [the gate](super::Unit).
    pub(super) fn stripes(&self) -> Option<StripeSet> {
        self.calls.iter().try_fold(StripeSet::default(), |mut all, call| {
            all.add(&match call.command.run {
                _ if call.command.has(Flag::Alone) => return None,
                Run::Keys(..) => call.args().hashes.iter().copied().collect(),
                Run::Anywhere(..) | Run::Keyspace(_) => StripeSet::ALL,
                _ => return None,
            });
            Some(all)
        })
    }
}

pub(super) struct Watches {
    store: Arc<Store>,
    ticket: Ticket,
    keys: HashSet<(DbIndex, Box<[u8]>)>,
    pub(super) stripes: StripeSet,
    pub(super) bytes: usize,
    changed: Arc<AtomicBool>,
    /// When the first of the keys expires.
    deadline: Option<Timestamp>,
}

impl Watches {
    fn new(store: Arc<Store>) -> Self {
        Self {
            ticket: store.ticket(),
            store,
            keys: HashSet::new(),
            stripes: StripeSet::default(),
            bytes: 0,
            changed: Arc::default(),
            deadline: None,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.keys.len()
    }

    pub(super) fn add(&mut self, index: DbIndex, key: Key<'_>) {
        /// What the store keeps for a watch, besides the key.
        const OVERHEAD: usize = 384;
        if self.keys.insert((index, key.bytes.into())) {
            let deadline = self.store.watch(index, key, self.ticket, &self.changed);
            self.deadline = self.deadline.into_iter().chain(deadline).min();
            self.stripes.add(&[key.hash].into_iter().collect());
            self.bytes += 2 * key.bytes.len() + OVERHEAD;
        }
    }

    /// Whether no key has changed or expired. Their stripes are locked in `db`.
    pub(super) fn hold(&self, db: &Db<'_>) -> bool {
        !self.changed.load(Relaxed) && self.deadline.is_none_or(|deadline| deadline >= db.now())
    }

    /// No stripe may be locked.
    pub(super) fn clear(&mut self) {
        for (index, key) in std::mem::take(&mut self.keys) {
            self.store.lose_interest(index, Key::new(&key), self.ticket);
        }
        self.changed.store(false, Relaxed);
        (self.stripes, self.bytes, self.deadline) = Default::default();
    }
}

impl Drop for Watches {
    fn drop(&mut self) {
        self.clear();
    }
}
