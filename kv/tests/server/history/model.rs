//! What one key holds, and what a command may see of it.

use std::collections::VecDeque;

/// One command's part in one key. A reply is `None` if it never came.
#[derive(Clone, Debug)]
pub(super) enum Step {
    Get(Option<Option<i64>>),
    /// With a deadline, in Unix milliseconds.
    Set(i64, Option<u64>),
    Incr(Option<i64>),
    Del(Option<bool>),
    /// The reply is the list's length.
    Push(i64, Option<i64>),
    Pop(Option<Option<i64>>),
}

impl Step {
    pub(super) fn is_read(&self) -> bool {
        matches!(self, Self::Get(_))
    }
}

/// A number is a list of one. A missing key is an empty list.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct State {
    items: VecDeque<i64>,
    deadline: Option<u64>,
}

impl State {
    /// What a command may find that runs between two times: the key as it is, or gone.
    pub(super) fn as_found(&self, (earliest, latest): (u64, u64), may_evict: bool) -> Vec<Self> {
        let may_stay = self.deadline.is_none_or(|deadline| earliest <= deadline);
        let may_go = self.deadline.is_some_and(|deadline| may_evict || latest >= deadline);
        may_stay.then(|| self.clone()).into_iter().chain(may_go.then(Self::default)).collect()
    }

    /// The state after `step`, unless its reply would have been another.
    pub(super) fn after(mut self, step: &Step) -> Option<Self> {
        fn fits<T: PartialEq>(reply: Option<T>, expected: T) -> bool {
            reply.is_none_or(|reply| reply == expected)
        }
        let first = self.items.front().copied();
        let is_possible = match *step {
            Step::Get(reply) => fits(reply, first),
            Step::Set(value, deadline) => {
                self = Self { items: [value].into(), deadline };
                true
            }
            Step::Incr(reply) => {
                self.items = [first.unwrap_or(0) + 1].into();
                fits(reply, self.items[0])
            }
            Step::Del(reply) => {
                self = Self::default();
                fits(reply, first.is_some())
            }
            Step::Push(value, reply) => {
                self.items.push_back(value);
                fits(reply, self.items.len() as i64)
            }
            Step::Pop(reply) => fits(reply, self.items.pop_front()),
        };
        is_possible.then_some(self)
    }
}
