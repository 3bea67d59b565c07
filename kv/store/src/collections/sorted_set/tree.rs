//! A sequence with logarithmic access, insertion and removal at any rank: a counted B-tree.
//!
//! Invariants:
//!
//! 1. Every leaf is at the same depth. Any other node has one child more than it has items, and
//!    its item `n` comes between its children `n` and `n + 1`.
//! 2. A node has at most [`MAX_ITEMS`], and but for the root at least [`MIN_ITEMS`]. A change may
//!    take it one beyond either, which its parent then mends.
//! 3. A node's vectors never grow or shrink, so memory changes only when nodes come and go.
//!
//! A clone shares every node but the root. A write copies the nodes on its path, with their siblings.

use std::mem;
use std::ops::Range;

use super::children::{Children, copy_with_capacity};
use crate::footprint;

/// With the spare place, a leaf of 32-byte items is 1 KiB.
const MAX_ITEMS: usize = 31;
const MIN_ITEMS: usize = MAX_ITEMS / 2;

#[derive(Clone)]
pub(super) struct Tree<T> {
    root: Node<T>,
    /// What all the nodes have allocated.
    bytes: usize,
}

struct Node<T> {
    items: Vec<T>,
    children: Children<Self>,
    /// The number of items in it and below it.
    len: usize,
}

impl<T: Clone> Default for Tree<T> {
    fn default() -> Self {
        let root = Node::new(true);
        Self { bytes: root.own_size(), root }
    }
}

impl<T: Clone> Tree<T> {
    pub(super) fn len(&self) -> usize {
        self.root.len
    }

    /// Without what the items own.
    pub(super) fn heap_size(&self) -> usize {
        self.bytes
    }

    /// As [`slice::partition_point`].
    pub(super) fn partition_point(&self, test: impl Fn(&T) -> bool) -> usize {
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            let at = node.items.partition_point(&test);
            let Some(child) = node.children.get(at) else { return rank + at };
            rank += at + total_len(&node.children[..at]);
            node = child;
        }
    }

    pub(super) fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = &T> {
        Runs { root: &self.root, ranks }.flatten()
    }

    pub(super) fn insert(&mut self, rank: usize, item: T) {
        self.root.insert(rank, item, &mut self.bytes);
        if self.root.items.len() > MAX_ITEMS {
            let old = mem::replace(&mut self.root, Node::new(false));
            self.bytes += self.root.own_size();
            self.root.len = old.len;
            self.root.children.edit().push(old);
            self.root.split(0, &mut self.bytes);
        }
    }

    pub(super) fn remove(&mut self, rank: usize) -> T {
        let item = self.root.remove(rank, &mut self.bytes);
        if self.root.items.is_empty()
            && let Some(only) = self.root.children.pop()
        {
            self.bytes -= mem::replace(&mut self.root, only).own_size();
        }
        item
    }
}

impl<T: Clone> Node<T> {
    fn new(is_leaf: bool) -> Self {
        let children =
            if is_leaf { Children::NONE } else { Children::with_capacity(MAX_ITEMS + 2) };
        Self { items: Vec::with_capacity(MAX_ITEMS + 1), children, len: 0 }
    }

    fn is_leaf(&self) -> bool {
        self.children.is_empty()
    }

    fn own_size(&self) -> usize {
        footprint(self.items.capacity() * size_of::<T>()) + self.children.heap_size()
    }

    /// The child that `rank` falls in, and the rank there. The child's length means the next item.
    fn child_at(&self, mut rank: usize) -> (usize, usize) {
        let mut at = 0;
        while rank > self.children[at].len {
            rank -= self.children[at].len + 1;
            at += 1;
        }
        (at, rank)
    }

    /// Consecutive items that lie side by side, and which of them has `rank`.
    fn run_at(&self, rank: usize) -> (&[T], usize) {
        if self.is_leaf() {
            return (&self.items, rank);
        }
        let (at, rank) = self.child_at(rank);
        let child = &self.children[at];
        if rank < child.len { child.run_at(rank) } else { (&self.items[at..=at], 0) }
    }

    fn insert(&mut self, rank: usize, item: T, bytes: &mut usize) {
        self.len += 1;
        if self.is_leaf() {
            return self.items.insert(rank, item);
        }
        let (at, rank) = self.child_at(rank);
        self.children.edit()[at].insert(rank, item, bytes);
        if self.children[at].items.len() <= MAX_ITEMS {
            return;
        }
        // Splitting at once would leave every node half empty when items come in order.
        match self.neighbours(at) {
            (Some(..MAX_ITEMS), _) => self.shift_left(at - 1),
            (_, Some(..MAX_ITEMS)) => self.shift_right(at),
            _ => self.split(at, bytes),
        }
    }

    fn remove(&mut self, rank: usize, bytes: &mut usize) -> T {
        self.len -= 1;
        if self.is_leaf() {
            return self.items.remove(rank);
        }
        let (at, rank) = self.child_at(rank);
        let child = &mut self.children.edit()[at];
        let item = if rank < child.len {
            child.remove(rank, bytes)
        } else {
            mem::replace(&mut self.items[at], child.remove(rank - 1, bytes))
        };
        if child.items.len() < MIN_ITEMS {
            match self.neighbours(at) {
                (Some(MIN_ITEMS), _) => self.merge(at - 1, bytes),
                (_, Some(MIN_ITEMS)) => self.merge(at, bytes),
                (Some(_), _) => self.shift_right(at - 1),
                (None, _) => self.shift_left(at),
            }
        }
        item
    }

    /// The number of items in the children on either side of one.
    fn neighbours(&self, at: usize) -> (Option<usize>, Option<usize>) {
        let items = |at: usize| self.children.get(at).map(|child| child.items.len());
        (at.checked_sub(1).and_then(items), items(at + 1))
    }

    /// An item, with the children on either side of it.
    fn around(&mut self, at: usize) -> (&mut Self, &mut T, &mut Self) {
        let (left, right) = self.children.edit().split_at_mut(at + 1);
        (&mut left[at], &mut self.items[at], &mut right[0])
    }

    /// Moves item `at` down to the left, and replaces it from the right.
    fn shift_left(&mut self, at: usize) {
        let (left, item, right) = self.around(at);
        left.items.push(mem::replace(item, right.items.remove(0)));
        let child = (!right.is_leaf()).then(|| right.children.edit().remove(0));
        let moved = 1 + total_len(child.as_slice());
        child.into_iter().for_each(|child| left.children.edit().push(child));
        (left.len, right.len) = (left.len + moved, right.len - moved);
    }

    /// Moves item `at` down to the right, and replaces it from the left.
    fn shift_right(&mut self, at: usize) {
        let (left, item, right) = self.around(at);
        right.items.insert(0, mem::replace(item, left.items.remove(left.items.len() - 1)));
        let child = left.children.pop();
        let moved = 1 + total_len(child.as_slice());
        child.into_iter().for_each(|child| right.children.edit().insert(0, child));
        (left.len, right.len) = (left.len - moved, right.len + moved);
    }

    /// Makes two children of one, whose middle item comes up between them.
    fn split(&mut self, at: usize, bytes: &mut usize) {
        let left = &mut self.children.edit()[at];
        let mut right = Self::new(left.is_leaf());
        right.items.extend(left.items.drain(MIN_ITEMS + 1..));
        if !left.is_leaf() {
            right.children.edit().extend(left.children.edit().drain(MIN_ITEMS + 1..));
        }
        right.len = right.items.len() + total_len(&right.children);
        left.len -= right.len + 1;
        *bytes += right.own_size();
        self.items.insert(at, left.items.remove(MIN_ITEMS));
        self.children.edit().insert(at + 1, right);
    }

    /// Makes one child of item `at` and the children on either side of it.
    fn merge(&mut self, at: usize, bytes: &mut usize) {
        let mut right = self.children.edit().remove(at + 1);
        *bytes -= right.own_size();
        let left = &mut self.children.edit()[at];
        left.len += 1 + right.len;
        left.items.push(self.items.remove(at));
        left.items.extend(right.items);
        if !right.children.is_empty() {
            left.children.edit().append(right.children.edit());
        }
    }
}

fn total_len<T>(nodes: &[Node<T>]) -> usize {
    nodes.iter().map(|node| node.len).sum()
}

/// A derived one would lose the spare capacity, against invariant 3.
impl<T: Clone> Clone for Node<T> {
    fn clone(&self) -> Self {
        Self {
            items: copy_with_capacity(&self.items),
            children: self.children.clone(),
            len: self.len,
        }
    }
}

/// Gives a range of items as slices. Each is found from the root, so there is no path to keep.
struct Runs<'a, T> {
    root: &'a Node<T>,
    ranks: Range<usize>,
}

impl<'a, T: Clone> Iterator for Runs<'a, T> {
    type Item = &'a [T];

    fn next(&mut self) -> Option<&'a [T]> {
        let (run, first) = self.root.run_at(self.ranks.clone().next()?);
        let len = self.ranks.len().min(run.len() - first);
        self.ranks.start += len;
        Some(&run[first..first + len])
    }
}

impl<T: Clone> DoubleEndedIterator for Runs<'_, T> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let (run, last) = self.root.run_at(self.ranks.clone().next_back()?);
        let len = self.ranks.len().min(last + 1);
        self.ranks.end -= len;
        Some(&run[last + 1 - len..=last])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks the invariants, and returns the depth and the bytes allocated.
    fn audit(node: &Node<usize>, least: usize) -> (usize, usize) {
        assert!((least..=MAX_ITEMS).contains(&node.items.len()));
        assert!(node.is_leaf() || node.children.len() == node.items.len() + 1);
        assert_eq!(node.len, node.items.len() + total_len(&node.children));
        let below = Vec::from_iter(node.children.iter().map(|child| audit(child, MIN_ITEMS)));
        let depth = below.first().map_or(0, |it| it.0);
        assert!(below.iter().all(|it| it.0 == depth));
        (depth + 1, node.own_size() + below.iter().map(|it| it.1).sum::<usize>())
    }

    #[test]
    fn agrees_with_a_vector_through_four_levels() {
        const STEPS: usize = 60_000;
        for seed in 0..3 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut tree, mut model, mut deepest) = (Tree::default(), Vec::new(), 0);
            let mut earlier = (tree.clone(), model.clone());
            for step in 0.. {
                // One end, the other, or anywhere.
                let rank = [0, model.len(), random.usize(..=model.len())][seed as usize];
                if (step < STEPS) == (random.u8(..10) > 0) {
                    tree.insert(rank, step);
                    model.insert(rank, step);
                } else if let Some(last) = model.len().checked_sub(1) {
                    let rank = rank.min(last);
                    assert_eq!(tree.remove(rank), model.remove(rank), "seed {seed}");
                }
                let is_over = step > STEPS && model.is_empty();
                if step % 1000 == 0 || is_over {
                    let (depth, bytes) = audit(&tree.root, 0);
                    assert_eq!(tree.heap_size(), bytes, "seed {seed}");
                    deepest = deepest.max(depth);
                    let (old, old_model) =
                        mem::replace(&mut earlier, (tree.clone(), model.clone()));
                    assert!(old.range(0..old.len()).eq(&old_model), "seed {seed}: a clone changed");
                    let ranks = random.usize(..=model.len() / 2)..model.len() * 3 / 4;
                    assert!(tree.range(0..tree.len()).eq(&model), "seed {seed}");
                    assert!(tree.range(ranks.clone()).rev().eq(model[ranks].iter().rev()));
                }
                if is_over {
                    break;
                }
            }
            assert_eq!((deepest, tree.heap_size()), (4, Tree::<usize>::default().heap_size()));
        }
    }

    #[test]
    fn items_that_come_in_order_fill_their_nodes() {
        const LEN: usize = 10_000;
        let mut tree = Tree::default();
        (0..LEN).for_each(|item| tree.insert(item, [item; 4]));
        assert!(tree.heap_size() < LEN * size_of::<[usize; 4]>() * 9 / 8);
        assert!((0..=LEN).all(|rank| tree.partition_point(|item| item[0] < rank) == rank));
    }
}
