//! A multiset of marks, which is quick to add to, and can be read by ranges.
//!
//! The marks are divided by value into *chunks*, but are in no order within one. So adding a mark
//! writes one cache line, and everything else pays for that by reading through a chunk or two.

use std::mem;
use std::ops::{Deref, RangeInclusive};

use super::Mark;
use crate::footprint;
use crate::prefetch::Span;

/// The most marks in a chunk, all of which a removal may have to read.
const CHUNK: usize = 256;

/// Neighbours are joined once they have no more marks than this, which bounds a key's share of the
/// memory at about 12 bytes.
const THIN: usize = CHUNK * 3 / 4;

/// Marks enter and leave their chunks this many at a time, so that the cache misses overlap.
const BURST: usize = 16;

/// The marks of one shard's keys.
#[derive(Default)]
pub(crate) struct SlotIndex {
    /// These have yet to go to their chunks.
    coming: Burst,
    /// These are still in their chunks, but no longer count.
    going: Burst,
    /// Chunk `n` has the marks from bound `n - 1` up to, but without, bound `n`.
    bounds: Vec<Mark>,
    /// One more than there are bounds, or none before the first burst.
    chunks: Vec<Vec<Mark>>,
    /// The footprint of the vectors.
    bytes: usize,
}

#[derive(Default)]
struct Burst {
    marks: [Mark; BURST],
    len: u8,
}

impl Burst {
    /// Adds a mark. If that fills the burst, it is emptied, and all are returned.
    #[inline]
    fn push(&mut self, mark: Mark) -> Option<[Mark; BURST]> {
        self.marks[usize::from(self.len)] = mark;
        self.len = (self.len + 1) % BURST as u8;
        (self.len == 0).then_some(self.marks)
    }

    fn swap_remove(&mut self, position: usize) {
        self.len -= 1;
        self.marks.swap(position, self.len.into());
    }
}

impl Deref for Burst {
    type Target = [Mark];

    fn deref(&self) -> &[Mark] {
        &self.marks[..self.len.into()]
    }
}

impl SlotIndex {
    /// The memory that it takes, in a box.
    pub(crate) fn size(&self) -> usize {
        footprint(size_of::<Self>()) + self.bytes
    }

    #[inline]
    pub(crate) fn insert(&mut self, mark: Mark) {
        if let Some(marks) = self.coming.push(mark) {
            self.place(marks);
        }
    }

    /// Removes one copy of a mark that it has.
    pub(crate) fn remove(&mut self, mark: Mark) {
        if let Some(position) = position(&self.coming, mark) {
            self.coming.swap_remove(position);
        } else if let Some(marks) = self.going.push(mark) {
            let chunks = marks.map(|mark| self.locate(mark)).map(|at| &self.chunks[at][..]);
            chunks.iter().for_each(|&it| Span::new(it.as_ptr().cast(), size_of_val(it)).prefetch());
            marks.into_iter().for_each(|mark| self.displace(mark));
        }
    }

    /// The number of marks in `range`, with their copies.
    pub(super) fn count(&self, range: RangeInclusive<Mark>) -> usize {
        let count = |marks: &[Mark]| marks.iter().filter(|mark| range.contains(mark)).count();
        let placed = match self.chunks.get(self.reach(&range)).unwrap_or_default() {
            [] => 0,
            [only] => count(only),
            [first, inner @ .., last] => {
                count(first) + inner.iter().map(Vec::len).sum::<usize>() + count(last)
            }
        };
        placed + count(&self.coming) - count(&self.going)
    }

    /// The marks in `range`, in order and once each. It reads a chunk only when it gets there.
    pub(super) fn distinct(&self, range: RangeInclusive<Mark>) -> impl Iterator<Item = Mark> {
        self.reach(&range).flat_map(move |at| {
            let is_wanted = |mark: &&Mark| range.contains(mark);
            let placed = self.chunks.get(at).into_iter().flatten().filter(is_wanted);
            let coming = self.coming.iter().filter(|it| is_wanted(it) && self.locate(**it) == at);
            let mut marks = Vec::from_iter(placed.chain(coming).copied());
            marks.sort_unstable();
            marks.dedup();
            marks.retain(|&mark| !self.going.contains(&mark) || self.count(mark..=mark) > 0);
            marks
        })
    }

    /// Adds each mark to the count of its slot.
    pub(crate) fn tally(&self, counts: &mut [usize]) {
        let marks = self.chunks.iter().flatten().chain(self.coming.iter());
        marks.for_each(|mark| counts[usize::from(mark.slot())] += 1);
        self.going.iter().for_each(|mark| counts[usize::from(mark.slot())] -= 1);
    }

    /// The chunk that a mark belongs in.
    #[inline]
    fn locate(&self, mark: Mark) -> usize {
        self.bounds.partition_point(|&bound| bound <= mark)
    }

    /// The chunks that the marks of a range belong in.
    fn reach(&self, range: &RangeInclusive<Mark>) -> RangeInclusive<usize> {
        self.locate(*range.start())..=self.locate(*range.end())
    }

    fn place(&mut self, marks: [Mark; BURST]) {
        if self.chunks.is_empty() {
            self.edit_lists(|_, chunks| *chunks = vec![Vec::new()]);
        }
        // Every search comes before any write, so that none of them waits for another.
        let (places, chunks) = (marks.map(|mark| self.locate(mark)), self.chunks.len());
        for (mark, at) in marks.into_iter().zip(places) {
            let at = if self.chunks.len() == chunks { at } else { self.locate(mark) };
            match &mut self.chunks[at] {
                chunk if chunk.len() < chunk.capacity() => chunk.push(mark),
                _ => self.place_in_full(at, mark),
            }
        }
    }

    #[cold]
    fn place_in_full(&mut self, at: usize, mark: Mark) {
        if self.chunks[at].len() >= CHUNK {
            self.split(at);
        }
        self.edit(self.locate(mark), |chunk| chunk.push(mark));
    }

    /// Halves a chunk, unless most of it is copies of its least mark, which have to stay together.
    fn split(&mut self, at: usize) {
        let lower = &mut self.chunks[at];
        let middle = lower.len() / 2;
        let (below, &mut bound, _) = lower.select_nth_unstable(middle);
        if below.iter().all(|&mark| mark == bound) {
            return;
        }
        let mut upper = Vec::with_capacity(CHUNK);
        upper.extend(lower.drain(middle..));
        upper.extend(lower.extract_if(.., |mark| *mark == bound));
        self.bytes += weight(&upper);
        self.edit_lists(|bounds, chunks| {
            bounds.insert(at, bound);
            chunks.insert(at + 1, upper);
        });
    }

    fn displace(&mut self, mark: Mark) {
        let at = self.locate(mark);
        let chunk = &mut self.chunks[at];
        chunk.swap_remove(position(chunk, mark).expect("every key has a mark"));
        if is_sparse(chunk) {
            self.edit(at, |chunk| chunk.shrink_to(chunk.len().next_power_of_two().max(BURST)));
        }
        let is_thin = |left: &usize| {
            let right = self.chunks.get(left + 1);
            right.is_some_and(|right| self.chunks[*left].len() + right.len() <= THIN)
        };
        if let Some(left) = (at.saturating_sub(1)..=at).find(is_thin) {
            self.join(left);
        }
    }

    /// Makes one chunk of `left` and the next.
    fn join(&mut self, left: usize) {
        let right = self.edit(left + 1, mem::take);
        self.edit(left, |chunk| {
            chunk.reserve_exact((chunk.len() + right.len()).next_power_of_two() - chunk.len());
            chunk.extend(right);
        });
        self.edit_lists(|bounds, chunks| {
            bounds.remove(left);
            chunks.remove(left + 1);
            if is_sparse(chunks) {
                bounds.shrink_to_fit();
                chunks.shrink_to_fit();
            }
        });
    }

    /// For whatever may change a chunk's capacity.
    fn edit<R>(&mut self, at: usize, change: impl FnOnce(&mut Vec<Mark>) -> R) -> R {
        let chunk = &mut self.chunks[at];
        let others = self.bytes - weight(chunk);
        let outcome = change(chunk);
        self.bytes = others + weight(chunk);
        outcome
    }

    /// Likewise, for the lists of bounds and of chunks.
    fn edit_lists(&mut self, change: impl FnOnce(&mut Vec<Mark>, &mut Vec<Vec<Mark>>)) {
        let others = self.bytes - weight(&self.bounds) - weight(&self.chunks);
        change(&mut self.bounds, &mut self.chunks);
        self.bytes = others + weight(&self.bounds) + weight(&self.chunks);
    }
}

fn weight<T>(items: &Vec<T>) -> usize {
    footprint(items.capacity() * size_of::<T>())
}

/// Whether a vector should give memory back.
fn is_sparse<T>(items: &Vec<T>) -> bool {
    items.capacity() > BURST && items.len() < items.capacity() / 3
}

/// Compares a cache line of marks at a time, with no branch for each.
fn position(marks: &[Mark], mark: Mark) -> Option<usize> {
    let has_it = |line: &[Mark]| line.iter().fold(false, |found, &it| found | (it == mark));
    let start = marks.chunks(BURST).position(has_it)? * BURST;
    Some(start + marks[start..].iter().position(|&it| it == mark)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(index: &SlotIndex, model: &[Mark], range: RangeInclusive<Mark>, seed: u64) {
        let mut expected = Vec::from_iter(model.iter().copied().filter(|it| range.contains(it)));
        assert_eq!(index.count(range.clone()), expected.len(), "seed {seed}");
        expected.sort();
        expected.dedup();
        assert!(index.distinct(range).eq(expected), "seed {seed}");
        let chunks: usize = index.chunks.iter().map(weight).sum();
        assert_eq!(index.bytes, chunks + weight(&index.bounds) + weight(&index.chunks));
        assert!(index.size() <= 512 + 14 * model.len(), "seed {seed}: {}", index.size());
    }

    #[test]
    fn agrees_with_a_list_and_stays_small_however_many_marks_are_equal() {
        for (seed, values) in (0..).zip([1, 3, 40, 3000, u32::MAX]) {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut index, mut model) = (SlotIndex::default(), Vec::new());
            for step in 0..16_000 {
                if model.is_empty() || random.u8(..10) < if step < 7000 { 8 } else { 2 } {
                    model.push(Mark(random.u32(..values)));
                    index.insert(model[model.len() - 1]);
                } else {
                    index.remove(model.swap_remove(random.usize(..model.len())));
                }
                if step % 101 == 0 {
                    let first = random.u32(..values);
                    check(&index, &model, Mark(first)..=Mark(random.u32(first..values)), seed);
                }
            }
        }
    }
}
