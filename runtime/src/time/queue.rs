//! A core's pending timers: a binary heap whose entries can be removed from the middle, since most
//! time-outs are cancelled long before they are due.

use std::task::{Context, Poll, Waker};
use std::time::Instant;

use slab::Slab;

#[derive(Clone, Copy, Debug)]
pub(super) struct TimerKey(usize);

enum Timer {
    Pending { position: usize, waker: Waker },
    Fired,
}

#[derive(Default)]
pub(crate) struct Timers {
    timers: Slab<Timer>,
    heap: Vec<(Instant, TimerKey)>,
}

impl Timers {
    pub(super) fn insert(&mut self, deadline: Instant, waker: Waker) -> TimerKey {
        let position = self.heap.len();
        let key = TimerKey(self.timers.insert(Timer::Pending { position, waker }));
        self.heap.push((deadline, key));
        self.settle(position);
        key
    }

    pub(super) fn poll(&mut self, key: TimerKey, cx: &Context<'_>) -> Poll<()> {
        match &mut self.timers[key.0] {
            Timer::Pending { waker, .. } => {
                waker.clone_from(cx.waker());
                Poll::Pending
            }
            Timer::Fired => Poll::Ready(()),
        }
    }

    pub(super) fn remove(&mut self, key: TimerKey) {
        if let Timer::Pending { position, .. } = self.timers.remove(key.0) {
            self.unlink(position);
        }
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.heap.first().map(|&(deadline, _)| deadline)
    }

    /// Wakes every timer that is due, earliest first.
    pub(crate) fn fire(&mut self, now: Instant) {
        while let Some(&(deadline, key)) = self.heap.first()
            && deadline <= now
        {
            self.unlink(0);
            if let Timer::Pending { waker, .. } =
                std::mem::replace(&mut self.timers[key.0], Timer::Fired)
            {
                waker.wake();
            }
        }
    }

    fn unlink(&mut self, position: usize) {
        self.heap.swap_remove(position);
        if position < self.heap.len() {
            self.settle(position);
        }
    }

    /// Moves the entry at `hole` up or down to where it belongs.
    fn settle(&mut self, mut hole: usize) {
        let entry = self.heap[hole];
        while hole > 0 && entry.0 < self.heap[(hole - 1) / 2].0 {
            self.place(hole, self.heap[(hole - 1) / 2]);
            hole = (hole - 1) / 2;
        }
        while let Some(child) = self.earliest_child(hole)
            && self.heap[child].0 < entry.0
        {
            self.place(hole, self.heap[child]);
            hole = child;
        }
        self.place(hole, entry);
    }

    fn earliest_child(&self, parent: usize) -> Option<usize> {
        (2 * parent + 1..self.heap.len().min(2 * parent + 3))
            .min_by_key(|&child| self.heap[child].0)
    }

    fn place(&mut self, at: usize, entry: (Instant, TimerKey)) {
        self.heap[at] = entry;
        if let Timer::Pending { position, .. } = &mut self.timers[entry.1.0] {
            *position = at;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), ..Config::default() })]

        #[test]
        fn behaves_like_a_list(steps in prop::collection::vec((0..4u8, 0..100u64), 0..200)) {
            let start = Instant::now();
            let cx = Context::from_waker(Waker::noop());
            let mut timers = Timers::default();
            let mut model = Vec::new();
            for (action, n) in steps {
                let time = start + Duration::from_secs(n);
                match action {
                    0 if !model.is_empty() => {
                        let (key, _, _) = model.swap_remove(n as usize % model.len());
                        timers.remove(key);
                    }
                    1 if n < 30 => {
                        timers.fire(time);
                        model.iter_mut().for_each(|(_, deadline, fired)| *fired |= *deadline <= time);
                    }
                    _ => model.push((timers.insert(time, Waker::noop().clone()), time, false)),
                }
                for &(key, _, fired) in &model {
                    prop_assert_eq!(timers.poll(key, &cx).is_ready(), fired);
                }
                let next = model.iter().filter(|timer| !timer.2).map(|timer| timer.1).min();
                prop_assert_eq!(timers.next_deadline(), next);
            }
        }
    }
}
