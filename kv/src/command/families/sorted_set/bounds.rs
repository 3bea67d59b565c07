//! The two ends of a range, and the ranks that lie between them.

use std::ops::Range;

use rdma_kv_store::Collection;
use rdma_kv_store::collections::{Order, Scored, SortedSet};

use super::score;
use crate::command::args::integer;
use crate::command::families::list;
use crate::command::{Error, Result};

/// What the ends of a range are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum By {
    Rank,
    Score,
    /// Strings, which make sense only if all the members have the same score.
    Lex,
}

pub(super) enum Bounds<'a> {
    /// The first and the last, counted in an order.
    Ranks(i64, i64, Order),
    /// The lower and the upper.
    Cuts(Cut<'a>, Cut<'a>),
}

/// A place between members.
#[derive(Clone, Copy)]
pub(super) enum Cut<'a> {
    Bottom,
    Top,
    Score(Side, f64),
    Member(Side, &'a [u8]),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Below,
    Above,
}

impl<'a> Bounds<'a> {
    /// Reads the end at which a walk in `order` starts, and the one at which it stops.
    pub(super) fn parse(by: By, order: Order, from: &'a [u8], to: &'a [u8]) -> Result<Self> {
        type Parser<'a> = fn(&'a [u8], Side) -> Option<Cut<'a>>;
        let (cut, error): (Parser<'a>, _) = match by {
            By::Rank => return Ok(Self::Ranks(integer(from)?, integer(to)?, order)),
            By::Score => (Cut::at_score, "ERR min or max is not a float"),
            By::Lex => (Cut::at_member, "ERR min or max not valid string range item"),
        };
        let (min, max) = if order == Order::Ascending { (from, to) } else { (to, from) };
        let (min, max) =
            cut(min, Side::Below).zip(cut(max, Side::Above)).ok_or(Error::Fixed(error))?;
        Ok(Self::Cuts(min, max))
    }

    pub(super) fn ranks(&self, set: &SortedSet) -> Range<usize> {
        match *self {
            Self::Ranks(first, last, order) => {
                order.ranks(list::range(first, last, set.len()), set.len())
            }
            Self::Cuts(min, max) => {
                let [start, end] = [min, max].map(|cut| set.partition_point(|it| cut.is_above(it)));
                start..end.max(start)
            }
        }
    }
}

/// `outside` is the side on which a cut leaves its own value within the range.
impl<'a> Cut<'a> {
    fn at_score(text: &[u8], outside: Side) -> Option<Self> {
        let (side, number) = match text {
            [b'(', number @ ..] => (outside.opposite(), number),
            number => (outside, number),
        };
        Some(Self::Score(side, if number.is_empty() { 0.0 } else { score::nearest(number)? }))
    }

    fn at_member(text: &'a [u8], outside: Side) -> Option<Self> {
        match text {
            b"-" => Some(Self::Bottom),
            b"+" => Some(Self::Top),
            [b'[', member @ ..] => Some(Self::Member(outside, member)),
            [b'(', member @ ..] => Some(Self::Member(outside.opposite(), member)),
            _ => None,
        }
    }

    fn is_above(self, (member, score): Scored<'_>) -> bool {
        match self {
            Self::Bottom => false,
            Self::Top => true,
            Self::Score(Side::Below, own) => score < own,
            Self::Score(Side::Above, own) => score <= own,
            Self::Member(Side::Below, own) => member < own,
            Self::Member(Side::Above, own) => member <= own,
        }
    }
}

impl Side {
    fn opposite(self) -> Self {
        match self {
            Self::Below => Self::Above,
            Self::Above => Self::Below,
        }
    }
}
