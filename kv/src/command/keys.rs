//! Which arguments of a command are keys.

use rdma_kv_protocol::resp::{Request, parse_integer};

/// Where a command's keys are, and what it does with them.
#[derive(Clone, Copy)]
pub(super) struct Keys {
    /// The position of the first key, apart from `destination`.
    pub(super) first: usize,
    pub(super) count: Count,
    /// The distance from one key to the next.
    pub(super) step: usize,
    pub(super) access: Access,
    /// One more key, which comes before the others and is used in another way.
    pub(super) destination: Option<(usize, Access)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Count {
    Exactly(usize),
    /// All the remaining arguments, but for this many at the end.
    AllBut(usize),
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
pub(super) const SHRINK: Access = &["RW", "delete"];
pub(super) const UPDATE: Access = &["RW", "update"];
pub(super) const READ_UPDATE: Access = &["RW", "access", "update"];
pub(super) const READ_DELETE: Access = &["RW", "access", "delete"];
pub(super) const DELETE: Access = &["RM", "delete"];

impl Keys {
    /// The first argument, which gives an element to the second.
    pub(super) const MOVING: Self = Self::one(EXTEND).from(2).after(1, READ_DELETE);

    /// The first argument.
    pub(super) const fn one(access: Access) -> Self {
        Self::leading(1, access)
    }

    /// The first `count` arguments.
    pub(super) const fn leading(count: usize, access: Access) -> Self {
        Self { first: 1, count: Count::Exactly(count), step: 1, access, destination: None }
    }

    /// Every argument.
    pub(super) const fn all(access: Access) -> Self {
        Self { count: Count::AllBut(0), ..Self::one(access) }
    }

    /// Every argument but the last, which is a time-out.
    pub(super) const fn all_but_last(access: Access) -> Self {
        Self { count: Count::AllBut(1), ..Self::one(access) }
    }

    /// As many as the argument at `position` says, right after it.
    pub(super) const fn announced_at(position: usize, access: Access) -> Self {
        Self { first: position + 1, count: Count::Announced, ..Self::one(access) }
    }

    /// Starting at `position` instead.
    pub(super) const fn from(self, position: usize) -> Self {
        Self { first: position, ..self }
    }

    /// With one more key at `position`, before these.
    pub(super) const fn after(self, position: usize, access: Access) -> Self {
        Self { destination: Some((position, access)), ..self }
    }

    /// With a value after each key.
    pub(super) const fn paired(self) -> Self {
        Self { step: 2, ..self }
    }

    /// The position of its key, if it always has just one.
    pub(super) const fn only(&self) -> Option<usize> {
        match self {
            Self { count: Count::Exactly(1), destination: None, .. } => Some(self.first),
            _ => None,
        }
    }

    /// The positions of the keys in a request of the right arity. If it announces more than it has,
    /// those are left out, which is for its handler to report.
    #[inline]
    pub(super) fn positions(
        &self,
        request: Request<'_>,
    ) -> impl ExactSizeIterator<Item = usize> + use<'_> {
        let announced = || {
            let count = usize::try_from(parse_integer(request.get(self.first - 1)?)?).ok()?;
            Some(count)
                .filter(|&count| count <= request.len().saturating_sub(self.first) / self.step)
        };
        let count = match self.count {
            Count::Exactly(count) => count,
            Count::AllBut(rest) => (request.len() - rest - self.first).div_ceil(self.step),
            Count::Announced => announced().unwrap_or(0),
        };
        (0..count + self.destination.iter().len()).map(|n| self.position(n))
    }

    #[inline]
    pub(super) fn position(&self, n: usize) -> usize {
        match (self.destination, n) {
            (None, n) => self.first + n * self.step,
            (Some((position, _)), 0) => position,
            (Some(_), n) => self.first + (n - 1) * self.step,
        }
    }
}
