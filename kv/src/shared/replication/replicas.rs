//! A server's replicas, and the clients that wait for them.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{Phase, Replica};
use crate::shared::Client;

type List<T> = Arc<Mutex<Vec<Arc<T>>>>;

#[derive(Default)]
pub(crate) struct Replicas {
    replicas: List<Replica>,
    /// The clients that are in `WAIT` or `WAITAOF`.
    waiting: List<Client>,
}

/// Keeps something in one of the lists of [`Replicas`] for as long as it lives.
pub(crate) struct Listed<T> {
    list: List<T>,
    item: Arc<T>,
}

impl<T> Listed<T> {
    fn new(list: &List<T>, item: Arc<T>) -> Self {
        list.lock().push(item.clone());
        Self { list: list.clone(), item }
    }
}

impl<T> Drop for Listed<T> {
    fn drop(&mut self) {
        self.list.lock().retain(|it| !Arc::ptr_eq(it, &self.item));
    }
}

impl Replicas {
    pub(crate) fn list(&self, replica: Arc<Replica>) -> Listed<Replica> {
        Listed::new(&self.replicas, replica)
    }

    /// Has each acknowledgement wake `client`.
    pub(crate) fn list_waiting(&self, client: Arc<Client>) -> Listed<Client> {
        Listed::new(&self.waiting, client)
    }

    pub(crate) fn all(&self) -> Vec<Arc<Replica>> {
        self.replicas.lock().clone()
    }

    /// How many replicas have the stream up to `offset`.
    pub(crate) fn acknowledged(&self, offset: u64) -> usize {
        let has_it = |replica: &&Arc<Replica>| {
            let progress = replica.progress.lock();
            progress.phase == Phase::Online && progress.offset >= offset
        };
        self.replicas.lock().iter().filter(has_it).count()
    }

    /// How many have it on their disks.
    pub(crate) fn synced(&self, offset: u64) -> usize {
        let has_it = |replica: &&Arc<Replica>| replica.progress.lock().synced >= Some(offset);
        self.replicas.lock().iter().filter(has_it).count()
    }

    /// How many replicas are online, and have been heard from within `lag` seconds.
    pub(crate) fn good(&self, lag: u64) -> usize {
        let is_good = |replica: &&Arc<Replica>| {
            let progress = replica.progress.lock();
            progress.phase == Phase::Online && progress.heard.elapsed().as_secs() <= lag
        };
        self.replicas.lock().iter().filter(is_good).count()
    }

    pub(crate) fn wake_waiting(&self) {
        self.waiting.lock().iter().for_each(|client| client.wake());
    }

    /// They come back, and learn of whatever has changed.
    pub(crate) fn drop_all(&self) {
        self.replicas.lock().iter().for_each(|replica| replica.client.kill());
    }

    /// Frees the store for another snapshot. These replicas come back too.
    pub(crate) fn abandon_full_syncs(&self) {
        let is_syncing = |it: &&Arc<Replica>| it.progress.lock().phase == Phase::Syncing;
        self.replicas.lock().iter().filter(is_syncing).for_each(|it| it.client.kill());
    }
}
