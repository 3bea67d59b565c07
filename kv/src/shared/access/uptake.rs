//! Waiting for a client on any core to take up a change of the rules.

use futures::channel::oneshot;
use parking_lot::Mutex;

/// Which edition of the rules a client has been held to.
#[derive(Default)]
pub(crate) struct Uptake(Mutex<State>);

#[derive(Default)]
struct State {
    /// `None` while it has no session, and so nothing that could be taken from it.
    edition: Option<u64>,
    /// At most one for each other client. Dropping a sender ends the wait.
    waiting: Vec<(u64, oneshot::Sender<()>)>,
}

impl Uptake {
    /// The client holds nothing that this edition forbids, or with `None` has left.
    pub(crate) fn reach(&self, edition: Option<u64>) {
        let state = &mut *self.0.lock();
        state.edition = edition;
        state.waiting.retain(|&(wanted, _)| edition.is_some_and(|it| it < wanted));
    }

    /// Resolves once it has reached `edition`, unless it already has.
    pub(crate) fn of(&self, edition: u64) -> Option<oneshot::Receiver<()>> {
        let state = &mut *self.0.lock();
        state.edition.filter(|&it| it < edition).map(|_| {
            let (sender, reached) = oneshot::channel();
            state.waiting.push((edition, sender));
            reached
        })
    }
}
