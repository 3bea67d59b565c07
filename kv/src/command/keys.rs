//! Which arguments of a command are keys.

use std::iter;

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
    /// Further keys among its options. They are not locked for it.
    pub(super) options: Option<&'static Options>,
}

/// The options of a command that has keys after a keyword.
pub(super) struct Options {
    /// The position of the first.
    pub(super) first: usize,
    /// Those that take any arguments.
    pub(super) keywords: &'static [(&'static str, Takes)],
}

/// What follows a keyword.
#[derive(Clone, Copy)]
pub(super) enum Takes {
    /// This many arguments that are not keys, and must not be taken for keywords.
    Operands(usize),
    /// One more key. Of several such options, the last counts.
    Key(Access),
    /// Keys up to the end, in place of the row's own, which has to be empty.
    Rest(Access),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Count {
    Exactly(usize),
    /// All the remaining arguments, but for this many at the end.
    AllBut(usize),
    /// The argument before the first key is the number of keys.
    Announced,
    /// The first half of the arguments after `STREAMS`, which is at `first` or later.
    Streams,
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

    /// For a [`Run::Exclusive`](super::Run::Exclusive) that names none.
    pub(super) const NONE: Self = Self::leading(0, INSPECT);

    /// The first argument.
    pub(super) const fn one(access: Access) -> Self {
        Self::leading(1, access)
    }

    /// The first `count` arguments.
    pub(super) const fn leading(count: usize, access: Access) -> Self {
        Self {
            first: 1,
            count: Count::Exactly(count),
            step: 1,
            access,
            destination: None,
            options: None,
        }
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

    /// Those of `XREAD`, whose `STREAMS` is at `position` or later.
    pub(super) const fn streams(position: usize, access: Access) -> Self {
        Self { first: position, count: Count::Streams, ..Self::one(access) }
    }

    /// With further keys among its `options`, for a row that may reach any key.
    pub(super) const fn with(self, options: &'static Options) -> Self {
        Self { options: Some(options), ..self }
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
            Count::Streams => stream_count(request).unwrap_or(0),
        };
        let len = request.len();
        (0..count + self.destination.iter().len()).map(move |n| self.position(n, count, len))
    }

    /// That of key `n` of `count`, in a request of `len` arguments.
    #[inline]
    pub(super) fn position(&self, n: usize, count: usize, len: usize) -> usize {
        match (self.destination, n) {
            (None, n) if self.count == Count::Streams => len - 2 * count + n,
            (None, n) => self.first + n * self.step,
            (Some((position, _)), 0) => position,
            (Some(_), n) => self.first + (n - 1) * self.step,
        }
    }

    /// The position and the use of every key that `COMMAND` tells of.
    pub(super) fn named(&self, request: Request<'_>) -> Vec<(usize, Access)> {
        let access = |at| self.destination.filter(|it| it.0 == at).map_or(self.access, |it| it.1);
        let mut named = Vec::from_iter(self.positions(request).map(|at| (at, access(at))));
        let mut last = None;
        for (takes, at) in self.options.iter().flat_map(|options| options.walk(request)) {
            match takes {
                Some(Takes::Key(access)) if at + 1 < request.len() => last = Some((at + 1, access)),
                Some(Takes::Rest(access)) if request[self.first].is_empty() => {
                    return (at + 1..request.len()).map(|at| (at, access)).collect();
                }
                Some(Takes::Rest(_)) => return Vec::new(),
                _ => {}
            }
        }
        named.extend(last);
        named
    }
}

impl Options {
    /// What each option of a request takes, and its position.
    fn walk(&self, request: Request<'_>) -> impl Iterator<Item = (Option<Takes>, usize)> {
        let mut next = self.first;
        iter::from_fn(move || {
            let (option, at) = (request.get(next)?, next);
            let known =
                self.keywords.iter().find(|it| option.eq_ignore_ascii_case(it.0.as_bytes()));
            let takes = known.map(|it| it.1);
            next += match takes {
                None => 1,
                Some(Takes::Operands(count)) => 1 + count,
                Some(Takes::Key(_)) => 2,
                Some(Takes::Rest(_)) => request.len(),
            };
            Some((takes, at))
        })
    }
}

/// `None` unless there is an ID for each key.
#[inline(never)]
fn stream_count(request: Request<'_>) -> Option<usize> {
    use Takes::Operands;
    const OPTIONS: Options = Options {
        first: 1,
        keywords: &[("BLOCK", Operands(1)), ("COUNT", Operands(1)), ("GROUP", Operands(2))],
    };
    let (_, at) =
        OPTIONS.walk(request).find(|it| request[it.1].eq_ignore_ascii_case(b"streams"))?;
    let rest = request.len() - at - 1;
    rest.is_multiple_of(2).then_some(rest / 2)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn named(keys: Keys, line: &str) -> Vec<&str> {
        let (words, mut end) = (Vec::from_iter(line.split(' ')), 0);
        let spans = Vec::from_iter(words.iter().map(|word| {
            end += word.len() + 1;
            end - word.len() - 1..end - 1
        }));
        let named = keys.named(Request::new(line.as_bytes(), &spans));
        named.into_iter().map(|(position, _)| words[position]).collect()
    }

    #[test]
    fn an_operand_is_not_taken_for_a_keyword() {
        const OPTIONS: Options = Options {
            first: 2,
            keywords: &[
                ("AUTH", Takes::Operands(1)),
                ("STORE", Takes::Key(REPLACE)),
                ("KEYS", Takes::Rest(READ)),
            ],
        };
        let keys = Keys::one(READ).with(&OPTIONS);
        assert_eq!(named(keys, "c k store a asc STORE store store"), ["k", "store"]);
        assert_eq!(named(keys, "c k auth store x"), ["k"]);
        assert_eq!(named(keys, "c  auth keys keys a keys"), ["a", "keys"]);
        assert_eq!(named(keys, "c k keys a"), [""; 0]);
        let streams = Keys::streams(4, READ);
        assert_eq!(named(streams, "c group streams streams streams a b 0 0"), ["a", "b"]);
        assert_eq!(named(streams, "c streams a b 0"), [""; 0]);
    }
}
