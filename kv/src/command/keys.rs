//! Which arguments of a command are keys.

use std::iter::StepBy;
use std::ops::Range;

use rdma_kv_protocol::resp::{Request, parse_integer};

/// Where a command's keys are, and what it does with them.
#[derive(Clone, Copy)]
pub(super) struct Keys {
    /// The position of the first key.
    pub(super) first: usize,
    pub(super) count: Count,
    /// The distance from one key to the next.
    pub(super) step: usize,
    pub(super) access: Access,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Count {
    Exactly(usize),
    ToEnd,
    /// The argument before the first key is the number of keys.
    Announced,
}

/// The flags of a key specification in `COMMAND INFO`.
pub(super) type Access = &'static [&'static str];

pub(super) const INSPECT: Access = &["RO"];
pub(super) const READ: Access = &["RO", "access"];
pub(super) const CREATE: Access = &["OW", "insert"];
pub(super) const REPLACE: Access = &["OW", "update"];
pub(super) const EXTEND: Access = &["RW", "insert"];
pub(super) const UPDATE: Access = &["RW", "update"];
pub(super) const READ_UPDATE: Access = &["RW", "access", "update"];
pub(super) const READ_DELETE: Access = &["RW", "access", "delete"];
pub(super) const DELETE: Access = &["RM", "delete"];

impl Keys {
    /// The first argument.
    pub(super) const fn one(access: Access) -> Self {
        Self::leading(1, access)
    }

    /// The first `count` arguments.
    pub(super) const fn leading(count: usize, access: Access) -> Self {
        Self { first: 1, count: Count::Exactly(count), step: 1, access }
    }

    /// Every argument.
    pub(super) const fn all(access: Access) -> Self {
        Self { count: Count::ToEnd, ..Self::one(access) }
    }

    /// As many as the argument at `position` says, right after it.
    pub(super) const fn announced_at(position: usize, access: Access) -> Self {
        Self { first: position + 1, count: Count::Announced, step: 1, access }
    }

    /// With a value after each key.
    pub(super) const fn paired(self) -> Self {
        Self { step: 2, ..self }
    }

    /// The positions of the keys in a request of the right arity. There are none if it announces
    /// more than it has, which is for its handler to report.
    #[inline]
    pub(super) fn positions(&self, request: Request<'_>) -> StepBy<Range<usize>> {
        let announced = || {
            let count = usize::try_from(parse_integer(request.get(self.first - 1)?)?).ok()?;
            count.checked_mul(self.step)?.checked_add(self.first)
        };
        let end = match self.count {
            Count::Exactly(count) => self.first + count * self.step,
            Count::ToEnd => request.len(),
            Count::Announced => announced().filter(|&end| end <= request.len()).unwrap_or(0),
        };
        (self.first..end).step_by(self.step)
    }
}
