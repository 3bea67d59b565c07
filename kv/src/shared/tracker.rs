//! Where the invalidations for a client's cache go.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use rdma_kv_protocol::resp::encode_command;
use rdma_kv_store::tracking::{Author, Cache, Change, Stale};

use super::client::ClientId;
use super::mailbox::Mail;
use super::{Client, Warrant};

pub(crate) struct Tracker {
    client: Arc<Client>,
    pub(crate) warrant: Mutex<Warrant>,
    redirect: Mutex<Option<Arc<Client>>>,
    ignores_own_writes: AtomicBool,
    /// Whether an invalidation has found that `redirect` has gone.
    is_broken: AtomicBool,
}

impl Tracker {
    pub(crate) fn new(client: Arc<Client>, warrant: Warrant) -> Self {
        let (redirect, ignores_own_writes, is_broken) = Default::default();
        Self { client, warrant: warrant.into(), redirect, ignores_own_writes, is_broken }
    }

    pub(crate) fn configure(&self, redirect: Option<Arc<Client>>, ignores_own_writes: bool) {
        let mut current = self.redirect.lock();
        *current = redirect;
        self.ignores_own_writes.store(ignores_own_writes, Relaxed);
        self.is_broken.store(false, Relaxed);
    }

    pub(crate) fn author(&self) -> Author {
        self.client.id
    }

    /// 0 for none.
    pub(crate) fn redirect(&self) -> ClientId {
        self.redirect.lock().as_ref().map_or(0, |client| client.id)
    }

    pub(crate) fn ignores_own_writes(&self) -> bool {
        self.ignores_own_writes.load(Relaxed)
    }

    pub(crate) fn is_broken(&self) -> bool {
        self.is_broken.load(Relaxed)
    }
}

impl Cache for Tracker {
    fn forget(&self, stale: Stale<'_>) {
        let keys = match stale {
            Stale::Keys(keys) => {
                let mut array = Vec::new();
                encode_command(&mut array, keys);
                Some(array.into())
            }
            Stale::Everything => None,
        };
        match &*self.redirect.lock() {
            None => self.client.post(Mail::Invalidation { keys, is_redirected: false }),
            Some(other) if other.refuses_mail() => {
                self.is_broken.store(true, Relaxed);
                self.client.post(Mail::BrokenRedirect(other.id));
            }
            Some(other) => other.post(Mail::Invalidation { keys, is_redirected: true }),
        }
    }

    fn heeds(&self, author: Author) -> bool {
        author != self.client.id || !self.ignores_own_writes()
    }

    fn overhear(&self, changes: &[(&[u8], Change)]) {
        let keys = self.warrant.lock().ask(|user| {
            let heard = changes.iter().filter(|(key, change)| {
                self.heeds(change.author)
                    && (user.is_unrestricted()
                        || change.databases().any(|it| user.may_read(key, it)))
            });
            Vec::from_iter(heard.map(|&(key, _)| key))
        });
        if !keys.is_empty() {
            self.forget(Stale::Keys(&keys));
        }
    }
}
