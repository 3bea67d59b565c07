//! The sessions that clients may resume, with less work than a full handshake takes.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::time::Instant;

use parking_lot::Mutex;
use rustls::server::StoresServerSessions;

use crate::SessionLimits;

const MAX_BYTES: usize = 64 << 20;

/// What a session takes in the two tables, roughly.
const OVERHEAD: usize = 256;

pub(super) struct Sessions {
    limits: SessionLimits,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    secrets: HashMap<Vec<u8>, Vec<u8>>,
    /// Oldest first. A session that has been taken keeps its place, and counts, until its turn.
    ages: VecDeque<Age>,
    bytes: usize,
}

struct Age {
    id: Vec<u8>,
    stored: Instant,
    bytes: usize,
}

impl Sessions {
    pub(super) fn new(limits: SessionLimits) -> Self {
        Self { limits, state: Mutex::default() }
    }

    /// Works on the sessions that are within the limits.
    fn with<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.state.lock();
        while let Some(oldest) = state.ages.front()
            && (state.ages.len() > self.limits.count
                || state.bytes > MAX_BYTES
                || oldest.stored.elapsed() >= self.limits.lifetime)
        {
            state.secrets.remove(&oldest.id);
            state.bytes -= oldest.bytes;
            state.ages.pop_front();
        }
        work(state)
    }
}

impl StoresServerSessions for Sessions {
    fn put(&self, id: Vec<u8>, secret: Vec<u8>) -> bool {
        let bytes = secret.capacity() + OVERHEAD;
        self.with(|state| {
            state.ages.push_back(Age { id: id.clone(), stored: Instant::now(), bytes });
            state.secrets.insert(id, secret);
            state.bytes += bytes;
        });
        true
    }

    fn get(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.with(|state| state.secrets.get(id).cloned())
    }

    fn take(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.with(|state| state.secrets.remove(id))
    }

    fn can_cache(&self) -> bool {
        true
    }
}

impl fmt::Debug for Sessions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sessions").field("limits", &self.limits).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_oldest_go_at_each_limit() {
        let kept = |count, lifetime, size| {
            let sessions = Sessions::new(SessionLimits { count, lifetime });
            (0..5).for_each(|id| assert!(sessions.put(vec![id], Vec::with_capacity(size))));
            Vec::from_iter((0..5).filter(|&id| sessions.get(&[id]).is_some()))
        };
        assert_eq!(kept(2, Duration::MAX, 1), [3, 4]);
        assert_eq!(kept(usize::MAX, Duration::MAX, MAX_BYTES / 4), [2, 3, 4]);
        assert_eq!(kept(9, Duration::ZERO, 1), []);
    }
}
