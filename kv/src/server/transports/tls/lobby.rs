//! The bound on handshakes that are under way.

use std::future::poll_fn;
use std::mem;
use std::sync::Arc;
use std::task::{Poll, Waker};

use parking_lot::Mutex;

const MAX_PLACES: usize = 1024;

/// Handshakes count towards `maxclients`, and may take one in so many of that.
const SHARE: usize = 4;

/// All TLS listeners share one.
#[derive(Default)]
pub(in crate::server) struct Lobby(Mutex<State>);

#[derive(Default)]
struct State {
    taken: usize,
    /// The listeners that have accepted a client, and have no place for it.
    waiting: Vec<Waker>,
}

/// The right to one handshake, which is given back when this is dropped.
pub(in crate::server) struct Place(Arc<Lobby>);

impl Lobby {
    pub(super) async fn enter(self: &Arc<Self>, max_clients: impl Fn() -> usize) -> Place {
        poll_fn(|cx| {
            let places = (max_clients() / SHARE).clamp(1, MAX_PLACES);
            let state = &mut *self.0.lock();
            if state.taken < places {
                state.taken += 1;
                return Poll::Ready(Place(self.clone()));
            }
            if !state.waiting.iter().any(|it| it.will_wake(cx.waker())) {
                state.waiting.push(cx.waker().clone());
            }
            Poll::Pending
        })
        .await
    }
}

impl Place {
    /// Whether a client is waiting for one.
    pub(super) fn is_wanted(&self) -> bool {
        !self.0.0.lock().waiting.is_empty()
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut state = self.0.0.lock();
        state.taken -= 1;
        let waiting = mem::take(&mut state.waiting);
        drop(state);
        waiting.into_iter().for_each(Waker::wake);
    }
}
