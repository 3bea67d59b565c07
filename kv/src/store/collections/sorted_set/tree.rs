//! Scored members in order: a B+ tree whose branches count their items, so that it also finds ranks.

use std::mem;
use std::ops::Range;

/// The most items or children in a node. One with under a quarter of that joins a neighbour.
const FANOUT: usize = if cfg!(test) { 8 } else { 64 };

pub(super) type Item = (f64, Box<[u8]>);

#[derive(Clone)]
pub(super) enum Tree {
    Leaf(Vec<Item>),
    Branch(Vec<Child>),
}

#[derive(Clone)]
pub(super) struct Child {
    /// After all the items of the children before it, and after none of its own. The first child's
    /// means nothing.
    bound: Item,
    len: usize,
    tree: Tree,
}

impl Default for Tree {
    fn default() -> Self {
        Self::Leaf(Vec::new())
    }
}

impl Tree {
    /// How many items are `before`, which must hold of a prefix of all possible items.
    pub(super) fn rank(&self, before: &impl Fn(f64, &[u8]) -> bool) -> usize {
        match self {
            Self::Leaf(items) => items.partition_point(|(score, member)| before(*score, member)),
            Self::Branch(children) => {
                let index = children[1..].partition_point(|it| before(it.bound.0, &it.bound.1));
                children[..index].iter().map(|it| it.len).sum::<usize>()
                    + children[index].tree.rank(before)
            }
        }
    }

    /// The leaf that has the item of this rank, and the ranks of all its items.
    pub(super) fn leaf(&self, rank: usize) -> (&[Item], Range<usize>) {
        let (mut tree, mut within) = (self, rank);
        loop {
            match tree {
                Self::Leaf(items) => return (items, rank - within..rank - within + items.len()),
                Self::Branch(children) => tree = &children[locate(children, &mut within)].tree,
            }
        }
    }

    pub(super) fn insert(&mut self, item: Item) {
        self.insert_below(item);
        if self.width() > FANOUT {
            let mut children =
                vec![Child { bound: Item::default(), len: self.len(), tree: mem::take(self) }];
            split(&mut children, 0);
            *self = Self::Branch(children);
        }
    }

    pub(super) fn remove(&mut self, rank: usize) -> Item {
        let item = self.remove_below(rank);
        if let Self::Branch(children) = self
            && let [only] = &mut children[..]
        {
            *self = mem::take(&mut only.tree);
        }
        item
    }

    fn insert_below(&mut self, item: Item) {
        match self {
            Self::Leaf(items) => {
                items.reserve_exact(if items.len() == items.capacity() { FANOUT / 8 } else { 0 });
                items.insert(items.partition_point(|it| *it < item), item);
            }
            Self::Branch(children) => {
                let index = children[1..].partition_point(|it| it.bound <= item);
                children[index].len += 1;
                children[index].tree.insert_below(item);
                split(children, index);
            }
        }
    }

    fn remove_below(&mut self, mut rank: usize) -> Item {
        match self {
            Self::Leaf(items) => items.remove(rank),
            Self::Branch(children) => {
                let index = locate(children, &mut rank);
                children[index].len -= 1;
                let item = children[index].tree.remove_below(rank);
                if children[index].tree.width() < FANOUT / 4 {
                    let left = index.saturating_sub(1);
                    let right = children.remove(left + 1);
                    children[left].join(right);
                    split(children, left);
                }
                item
            }
        }
    }

    fn width(&self) -> usize {
        match self {
            Self::Leaf(items) => items.len(),
            Self::Branch(children) => children.len(),
        }
    }

    fn len(&self) -> usize {
        match self {
            Self::Leaf(items) => items.len(),
            Self::Branch(children) => children.iter().map(|it| it.len).sum(),
        }
    }
}

impl Child {
    fn join(&mut self, right: Self) {
        self.len += right.len;
        match (&mut self.tree, right.tree) {
            (Tree::Leaf(items), Tree::Leaf(more)) => items.extend(more),
            (Tree::Branch(children), Tree::Branch(mut more)) => {
                more[0].bound = right.bound;
                children.extend(more);
            }
            _ => unreachable!("all leaves are at one depth"),
        }
    }
}

/// The child that has the item of `rank`, which becomes its rank in there.
fn locate(children: &[Child], rank: &mut usize) -> usize {
    let found =
        children.iter().position(|it| rank.checked_sub(it.len).map(|rest| *rank = rest).is_none());
    found.expect("a rank is below the length")
}

/// Halves a child, if it is too wide.
fn split(children: &mut Vec<Child>, index: usize) {
    let (width, left) = (children[index].tree.width(), &mut children[index]);
    let (bound, tree) = match &mut left.tree {
        _ if width <= FANOUT => return,
        Tree::Leaf(items) => {
            let right = items.split_off(width / 2);
            items.shrink_to_fit();
            (right[0].clone(), Tree::Leaf(right))
        }
        Tree::Branch(below) => {
            (below[width / 2].bound.clone(), Tree::Branch(below.split_off(width / 2)))
        }
    };
    left.len -= tree.len();
    children.insert(index + 1, Child { bound, len: tree.len(), tree });
}
