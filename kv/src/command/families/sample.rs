//! Drawing elements at random, for `HRANDFIELD`, `SRANDMEMBER` and `SPOP`.

use std::hash::Hash;
use std::iter;

use ahash::AHashSet;

use crate::buffer::Reply;
use crate::command::Result;
use crate::command::args::integer_in;

/// One draw costs about as much as listing this many elements.
const DRAW_COST: usize = 8;

/// How many elements a client wants.
#[derive(Clone, Copy)]
pub(super) enum Wanted {
    /// Up to this many different ones.
    Distinct(usize),
    /// Exactly this many, each drawn on its own.
    Repeating(usize),
}

impl Wanted {
    pub(super) fn parse(text: &[u8]) -> Result<Self> {
        let count = integer_in(text, -i64::MAX..=i64::MAX)?;
        Ok(if count < 0 { Self::Repeating } else { Self::Distinct }(count.unsigned_abs() as usize))
    }

    pub(super) fn count(self) -> usize {
        let (Self::Distinct(count) | Self::Repeating(count)) = self;
        count
    }
}

/// The elements of a collection that is not empty.
pub(super) struct Urn<All, Draw> {
    pub(super) len: usize,
    pub(super) all: All,
    /// Gives any one of them.
    pub(super) draw: Draw,
}

impl<T: Copy + Eq + Hash, All: Iterator<Item = T>, Draw: FnMut() -> Option<T>> Urn<All, Draw> {
    /// `count` different elements, or all that there are.
    pub(super) fn distinct(self, count: usize) -> Vec<T> {
        if count == 1 || count < self.len / DRAW_COST {
            let mut seen = AHashSet::new();
            return iter::from_fn(self.draw)
                .filter(|&it| count == 1 || seen.insert(it))
                .take(count)
                .collect();
        }
        let mut all = Vec::from_iter(self.all);
        if count < all.len() {
            (0..count).for_each(|at| all.swap(at, fastrand::usize(at..self.len)));
            all.truncate(count);
        }
        all
    }

    /// Replies with an array in which `write` makes `width` items of each element.
    pub(super) fn reply(
        mut self,
        wanted: Wanted,
        width: usize,
        reply: &mut Reply,
        write: impl Fn(T, &mut Reply),
    ) -> Result {
        let Wanted::Repeating(count) = wanted else {
            let elements = self.distinct(wanted.count());
            reply.array(elements.len() * width);
            elements.into_iter().for_each(|element| write(element, reply));
            return Ok(());
        };
        reply.check_room_for(count.saturating_mul(b"$0\r\n\r\n".len()))?;
        reply.array(count * width);
        let listed = if count < self.len / DRAW_COST { Vec::new() } else { self.all.collect() };
        for element in
            iter::from_fn(|| fastrand::choice(&listed).copied().or_else(&mut self.draw)).take(count)
        {
            write(element, reply);
            reply.check_size()?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distinct_elements_are_drawn_evenly() {
        const LEN: usize = 40;
        fastrand::seed(1);
        for count in [0, 1, 4, 5, 39, 40, usize::MAX] {
            let (mut hits, size) = ([0_usize; LEN], count.min(LEN));
            for _ in 0..4000 {
                let drawn = Urn { len: LEN, all: 0..LEN, draw: || fastrand::choice(0..LEN) }
                    .distinct(count);
                assert_eq!((drawn.len(), AHashSet::from_iter(&drawn).len()), (size, size));
                drawn.into_iter().for_each(|element| hits[element] += 1);
            }
            let mean = 4000 * size / LEN;
            assert!(
                hits.iter().all(|it| it.abs_diff(mean) <= 4 * mean.isqrt()),
                "{count}: {hits:?}"
            );
        }
    }
}
