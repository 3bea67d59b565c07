//! An ordered map in parts. A clone shares the parts, and a write copies only those it changes.
//!
//! No part is empty. Items that are added in order fill their parts, and thin neighbours are joined.

use std::borrow::Borrow;
use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;

use super::Id;
use crate::collections::arc_footprint;
use crate::footprint;

/// The most items in a part, all of which an insertion may have to move.
const PART: usize = 128;

/// The name of a group or a consumer.
pub(super) type Label = Arc<[u8]>;

/// What a map needs to know to keep count of its memory.
pub(super) trait Weigh {
    /// The [`footprint`] of all that it owns, found in constant time.
    fn weight(&self) -> usize {
        0
    }
}

impl Weigh for () {}

impl Weigh for Id {}

impl Weigh for Label {
    fn weight(&self) -> usize {
        footprint(2 * size_of::<usize>() + self.len())
    }
}

impl<T: Weigh> Weigh for Arc<T> {
    fn weight(&self) -> usize {
        arc_footprint::<T>() + T::weight(self)
    }
}

type Part<K, V> = Arc<Vec<(K, V)>>;

/// A key or a value has to weigh as much as its clone.
#[derive(Clone)]
pub(super) struct Map<K, V> {
    parts: VecDeque<Part<K, V>>,
    len: usize,
    /// The weight of the parts, and of their keys and values.
    bytes: usize,
}

impl<K, V> Default for Map<K, V> {
    fn default() -> Self {
        Self { parts: VecDeque::new(), len: 0, bytes: 0 }
    }
}

impl<K, V> Weigh for Map<K, V> {
    fn weight(&self) -> usize {
        self.bytes + footprint(self.parts.capacity() * size_of::<Part<K, V>>())
    }
}

impl<K: Ord + Clone + Weigh, V: Clone + Weigh> Map<K, V> {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn first(&self) -> Option<&(K, V)> {
        self.parts.front()?.first()
    }

    pub(super) fn last(&self) -> Option<&(K, V)> {
        self.parts.back()?.last()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &(K, V)> {
        self.parts.iter().flat_map(|part| part.iter())
    }

    /// The items from `key` upwards.
    pub(super) fn up_from(&self, key: K) -> impl Iterator<Item = &(K, V)> {
        let (at, Ok(index) | Err(index)) = self.locate(&key);
        let mut parts = self.parts.range(at..);
        let first = parts.next().map_or(&[][..], |part| &part[index..]);
        first.iter().chain(parts.flat_map(|part| part.iter()))
    }

    /// The items from `key` downwards.
    pub(super) fn down_from(&self, key: K) -> impl Iterator<Item = &(K, V)> {
        let (at, found) = self.locate(&key);
        let end = found.map_or_else(|index| index, |index| index + 1);
        let last = self.parts.get(at).map_or(&[][..], |part| &part[..end]);
        self.parts.range(..at).flat_map(|part| part.iter()).chain(last).rev()
    }

    pub(super) fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        let (at, found) = self.locate(key);
        found.ok().map(|index| &self.parts[at][index].1)
    }

    pub(super) fn update<Q: Ord + ?Sized, R>(
        &mut self,
        key: &Q,
        change: impl FnOnce(&mut V) -> R,
    ) -> Option<R>
    where
        K: Borrow<Q>,
    {
        let (at, found) = self.locate(key);
        found.ok().map(|index| self.update_at(at, index, change))
    }

    /// Returns the value that it replaces.
    pub(super) fn insert(&mut self, key: K, value: V) -> Option<V> {
        let (at, index) = match self.locate(&key) {
            (at, Ok(index)) => {
                return Some(self.update_at(at, index, |it| mem::replace(it, value)));
            }
            (at, Err(index)) => (at, index),
        };
        self.len += 1;
        self.bytes += key.weight() + value.weight();
        match self.parts.get(at).map(|part| part.len()) {
            None => self.put(at, vec![(key, value)]),
            Some(..PART) => self.edit(at, |part| part.insert(index, (key, value))),
            Some(_) if index == PART && at + 1 == self.parts.len() => {
                self.put(at + 1, vec![(key, value)]);
            }
            Some(_) => {
                let mut upper = self.edit(at, |part| part.split_off(PART / 2));
                match index.checked_sub(PART / 2) {
                    Some(index) => upper.insert(index, (key, value)),
                    None => self.edit(at, |part| part.insert(index, (key, value))),
                }
                self.put(at + 1, upper);
            }
        }
        None
    }

    pub(super) fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let (at, found) = self.locate(key);
        let index = found.ok()?;
        let (key, value) = self.edit(at, |part| {
            let item = part.remove(index);
            if part.len() < part.capacity() / 4 {
                part.shrink_to(2 * part.len());
            }
            item
        });
        self.len -= 1;
        self.bytes -= key.weight() + value.weight();
        self.mend(at);
        Some(value)
    }

    /// The last part that does not start above `key`, or else the first, and the key's place in it.
    fn locate<Q: Ord + ?Sized>(&self, key: &Q) -> (usize, Result<usize, usize>)
    where
        K: Borrow<Q>,
    {
        let is_reached = |part: &Part<K, V>| part[0].0.borrow() <= key;
        let at = match self.parts.back() {
            None => return (0, Err(0)),
            // Most of what happens to a stream happens at its end.
            Some(last) if is_reached(last) => self.parts.len() - 1,
            Some(_) => self.parts.partition_point(is_reached).saturating_sub(1),
        };
        (at, self.parts[at].binary_search_by(|(it, _)| it.borrow().cmp(key)))
    }

    /// Drops a part that has become empty, or joins one that has become thin to a neighbour.
    fn mend(&mut self, at: usize) {
        let is_thin = |left: &usize| {
            let right = self.parts.get(left + 1);
            right.is_some_and(|right| self.parts[*left].len() + right.len() <= PART / 2)
        };
        if self.parts[at].is_empty() {
            self.take(at);
        } else if let Some(left) = (at.saturating_sub(1)..=at).find(is_thin) {
            let right = Arc::unwrap_or_clone(self.take(left + 1));
            self.edit(left, |part| part.extend(right));
        }
        if self.parts.len() < self.parts.capacity() / 4 {
            self.parts.shrink_to(2 * self.parts.len());
        }
    }

    fn update_at<R>(&mut self, at: usize, index: usize, change: impl FnOnce(&mut V) -> R) -> R {
        let before = self.parts[at][index].1.weight();
        let outcome = self.edit(at, |part| change(&mut part[index].1));
        self.bytes = self.bytes - before + self.parts[at][index].1.weight();
        outcome
    }

    fn edit<R>(&mut self, at: usize, change: impl FnOnce(&mut Vec<(K, V)>) -> R) -> R {
        let part = &mut self.parts[at];
        let others = self.bytes - Self::shell(part);
        let outcome = change(Arc::make_mut(part));
        self.bytes = others + Self::shell(part);
        outcome
    }

    fn put(&mut self, at: usize, items: Vec<(K, V)>) {
        let part = Arc::new(items);
        self.bytes += Self::shell(&part);
        self.parts.insert(at, part);
    }

    fn take(&mut self, at: usize) -> Part<K, V> {
        let part = self.parts.remove(at).expect("there is such a part");
        self.bytes -= Self::shell(&part);
        part
    }

    /// The weight of a part, without what its keys and values own.
    fn shell(part: &Part<K, V>) -> usize {
        arc_footprint::<Vec<(K, V)>>() + footprint(part.capacity() * size_of::<(K, V)>())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn check(map: &Map<Id, Label>, model: &BTreeMap<Id, Label>, key: Id, seed: u64) {
        fn split((key, value): &(Id, Label)) -> (&Id, &Label) {
            (key, value)
        }
        assert_eq!(map.len(), model.len(), "seed {seed}");
        assert!(map.up_from(key).map(split).eq(model.range(key..)), "seed {seed}");
        assert!(map.down_from(key).map(split).eq(model.range(..=key).rev()), "seed {seed}");
        assert!(map.parts.iter().all(|part| (1..=PART).contains(&part.len())), "seed {seed}");
        assert!(map.parts.len() <= 2 + 8 * map.len() / PART, "seed {seed}: the parts are thin");
        let weights = map.parts.iter().map(Map::shell).chain(model.values().map(Weigh::weight));
        assert_eq!(map.bytes, weights.sum::<usize>(), "seed {seed}");
    }

    #[test]
    fn agrees_with_a_tree_and_leaves_its_clones_alone() {
        for seed in 0..6 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut map, mut model) = (Map::default(), BTreeMap::new());
            for round in 0..60 {
                let (clone, cloned) = (map.clone(), model.clone());
                for step in 0..150 {
                    let in_order = seed % 2 == 0 && round < 8;
                    let key =
                        Id::from(if in_order { round * 150 + step } else { random.u128(..1200) });
                    if round < 20 && random.u8(..5) > 0 {
                        let value = Label::from(vec![0; random.usize(..40)]);
                        assert_eq!(map.insert(key, value.clone()), model.insert(key, value));
                    } else {
                        assert_eq!(map.remove(&key), model.remove(&key), "seed {seed}");
                    }
                }
                check(&map, &model, random.u128(..1200).into(), seed);
                check(&clone, &cloned, random.u128(..1200).into(), seed);
            }
        }
    }
}
