//! Hash slots, and sets of them.

use std::fmt;
use std::ops::{Range, RangeInclusive};

/// One of the 16,384 parts into which the keyspace is divided.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u16);

impl Slot {
    /// How many slots there are.
    pub const COUNT: usize = 16_384;

    /// The slot with this number, if there is one.
    #[inline]
    pub const fn new(number: u16) -> Option<Self> {
        if (number as usize) < Self::COUNT { Some(Self(number)) } else { None }
    }

    /// The slot of a key with this CRC16.
    #[inline]
    pub const fn from_hash(hash: u16) -> Self {
        Self(hash % Self::COUNT as u16)
    }

    /// The slot's number.
    #[inline]
    pub const fn get(self) -> u16 {
        self.0
    }

    /// The slot's number, for indexing.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }

    /// Every slot, in order.
    pub fn all() -> impl DoubleEndedIterator<Item = Self> + Clone {
        (0..Self::COUNT as u16).map(Self)
    }

    /// The slots from this one to `last`, both included.
    pub fn through(self, last: Self) -> impl DoubleEndedIterator<Item = Self> + Clone {
        (self.0..=last.0).map(Self)
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The size of a set of slots in a message.
pub(crate) const BITMAP_LEN: usize = Slot::COUNT / 8;

/// A set of slots.
///
/// It is a bitmap without its leading and trailing zero words. Most nodes own one short range,
/// so a node's set takes a few bytes, and comparing two sets takes a few steps.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct SlotSet {
    /// The position of `words[0]` in the whole bitmap, and 0 if the set is empty.
    first: usize,
    /// Neither the first nor the last is zero.
    words: Vec<u64>,
}

impl SlotSet {
    /// The empty set.
    pub const fn new() -> Self {
        Self { first: 0, words: Vec::new() }
    }

    /// Whether the slot is in the set.
    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.word(slot.index() / 64) >> (slot.0 % 64) & 1 == 1
    }

    /// Whether there is no slot in the set.
    pub fn is_empty(&self) -> bool {
        self.words.is_empty()
    }

    /// How many slots are in the set.
    pub fn len(&self) -> usize {
        self.words.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// Adds a slot, and tells whether it was missing.
    pub fn insert(&mut self, slot: Slot) -> bool {
        let missing = !self.contains(slot);
        let at = slot.index() / 64;
        if self.is_empty() {
            self.first = at;
        } else if at < self.first {
            self.words.splice(..0, std::iter::repeat_n(0, self.first - at));
            self.first = at;
        }
        if at >= self.span().end {
            self.words.resize(at - self.first + 1, 0);
        }
        self.words[at - self.first] |= 1 << (slot.0 % 64);
        missing
    }

    /// Removes a slot, and tells whether it was there.
    pub fn remove(&mut self, slot: Slot) -> bool {
        let present = self.contains(slot);
        if present {
            self.words[slot.index() / 64 - self.first] &= !(1 << (slot.0 % 64));
            self.trim();
        }
        present
    }

    /// The slots that are in this set and not in the other.
    pub fn without(&self, other: &Self) -> Self {
        Self::from_words(self.span(), |at| self.word(at) & !other.word(at))
    }

    /// The slots that are in either set.
    pub fn union(&self, other: &Self) -> Self {
        let (ours, theirs) = (self.span(), other.span());
        let span = ours.start.min(theirs.start)..ours.end.max(theirs.end);
        Self::from_words(span, |at| self.word(at) | other.word(at))
    }

    /// The slots that are in both sets.
    pub fn intersection(&self, other: &Self) -> Self {
        Self::from_words(self.span(), |at| self.word(at) & other.word(at))
    }

    /// Whether any slot is in both sets.
    pub fn intersects(&self, other: &Self) -> bool {
        self.span().any(|at| self.word(at) & other.word(at) != 0)
    }

    /// The slots, in order.
    pub fn iter(&self) -> impl Iterator<Item = Slot> + '_ {
        self.span().flat_map(|at| {
            let mut rest = self.word(at);
            std::iter::from_fn(move || {
                let bit = (rest != 0).then(|| rest.trailing_zeros())?;
                rest &= rest - 1;
                Some(Slot(at as u16 * 64 + bit as u16))
            })
        })
    }

    /// The runs of consecutive slots, in order.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<Slot>> + '_ {
        let mut from = self.first * 64;
        std::iter::from_fn(move || {
            let start = self.find(from, 0)?;
            from = self.find(start, u64::MAX).unwrap_or(self.span().end * 64);
            Some(Slot(start as u16)..=Slot(from as u16 - 1))
        })
    }

    pub(crate) fn from_bitmap(bitmap: &[u8; BITMAP_LEN]) -> Self {
        let (words, _) = bitmap.as_chunks::<8>();
        let used = |word: &[u8; 8]| *word != [0; 8];
        let start = words.iter().position(used).unwrap_or(0);
        let end = words.iter().rposition(used).map_or(0, |last| last + 1);
        Self::from_words(start..end, |at| u64::from_le_bytes(words[at]))
    }

    pub(crate) fn to_bitmap(&self) -> [u8; BITMAP_LEN] {
        let mut bitmap = [0; BITMAP_LEN];
        for at in self.span() {
            bitmap[at * 8..][..8].copy_from_slice(&self.word(at).to_le_bytes());
        }
        bitmap
    }

    /// The first bit at or after `from` that is set once its word is XORed with `flip`.
    fn find(&self, from: usize, flip: u64) -> Option<usize> {
        (from / 64..self.span().end).find_map(|at| {
            let skipped = if at == from / 64 { from % 64 } else { 0 };
            let word = (self.word(at) ^ flip) & (u64::MAX << skipped);
            (word != 0).then(|| at * 64 + word.trailing_zeros() as usize)
        })
    }

    fn from_words(span: Range<usize>, word: impl Fn(usize) -> u64) -> Self {
        let mut set = Self { first: span.start, words: span.map(word).collect() };
        set.trim();
        set
    }

    #[inline]
    fn word(&self, at: usize) -> u64 {
        self.words.get(at.wrapping_sub(self.first)).copied().unwrap_or(0)
    }

    fn span(&self) -> Range<usize> {
        self.first..self.first + self.words.len()
    }

    fn trim(&mut self) {
        while self.words.pop_if(|word| *word == 0).is_some() {}
        let leading = self.words.iter().take_while(|word| **word == 0).count();
        self.words.drain(..leading);
        self.first = if self.is_empty() { 0 } else { self.first + leading };
    }
}

impl Extend<Slot> for SlotSet {
    fn extend<I: IntoIterator<Item = Slot>>(&mut self, slots: I) {
        for slot in slots {
            self.insert(slot);
        }
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut set = Self::new();
        set.extend(slots);
        set
    }
}

/// As in `CLUSTER NODES`: `0-5460 9000`.
impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (i, range) in self.ranges().enumerate() {
            write!(f, "{}{}", if i == 0 { "" } else { " " }, range.start())?;
            if range.start() != range.end() {
                write!(f, "-{}", range.end())?;
            }
        }
        Ok(())
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{self}]")
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// A set and its model, with runs that start and end at and around word boundaries.
    fn sample(rng: &mut fastrand::Rng) -> (SlotSet, BTreeSet<Slot>) {
        let (mut set, mut model) = (SlotSet::new(), BTreeSet::new());
        for _ in 0..rng.u8(..8) {
            let start = rng.u16(..8) * 64 + rng.u16(..3) + [0, 61, 15_900][rng.usize(..3)];
            let add = rng.u8(..3) > 0;
            for slot in (start..start + rng.u16(..200)).filter_map(Slot::new) {
                match add {
                    true => assert_eq!(set.insert(slot), model.insert(slot)),
                    false => assert_eq!(set.remove(slot), model.remove(&slot)),
                }
            }
        }
        (set, model)
    }

    #[test]
    fn a_set_behaves_like_its_model() {
        let rng = &mut fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let ((a, model_a), (b, model_b)) = (sample(rng), sample(rng));
            assert!(a.iter().eq(model_a.iter().copied()));
            assert_eq!((a.len(), a.is_empty()), (model_a.len(), model_a.is_empty()));
            assert_eq!(a.without(&b), model_a.difference(&model_b).copied().collect());
            assert_eq!(a.union(&b), model_a.union(&model_b).copied().collect());
            assert_eq!(a.intersection(&b), model_a.intersection(&model_b).copied().collect());
            assert_eq!(a.intersects(&b), !model_a.is_disjoint(&model_b));
            assert!(a.ranges().flat_map(|run| run.start().through(*run.end())).eq(a.iter()));
            assert_eq!(SlotSet::from_bitmap(&a.to_bitmap()), a);
        }
    }

    #[test]
    fn runs_are_as_long_as_they_can_be() {
        assert_eq!(Slot::all().collect::<SlotSet>().to_string(), "0-16383");
        let set: SlotSet = [0, 63, 64, 65, 16_383].map(Slot).into_iter().collect();
        assert_eq!(set.to_string(), "0 63-65 16383");
        assert_eq!(set.to_bitmap()[7..9], [0x80, 0x03]);
    }
}
