//! Removing the oldest entries of a log.

use std::sync::Arc;

use super::{Id, Log, Node, Weigh};
use crate::reclaim;

/// What a trim is to leave.
#[derive(Clone, Copy, Debug)]
pub enum Goal {
    /// At most this many entries.
    Len(usize),
    /// No entry below this ID.
    MinId(Id),
}

/// How far to trim.
#[derive(Clone, Copy, Debug)]
pub enum Trim {
    /// All the way to the goal.
    Exactly(Goal),
    /// By whole nodes, and by at most this many entries.
    Roughly(Goal, usize),
}

impl Log {
    /// Returns how many entries it has removed.
    pub fn trim(&mut self, trim: Trim) -> usize {
        let (before, mut garbage) = (self.len, Vec::new());
        while let Some(&(base, ref node)) = self.nodes.first() {
            let count = self.excess(node, trim, before - self.len);
            self.len -= count;
            if count < node.len() {
                if count > 0 {
                    self.nodes.update(&base, |node| Arc::make_mut(node).remove(0..count));
                }
                break;
            }
            garbage.extend(self.nodes.remove(&base));
        }
        let bytes = garbage.iter().map(Weigh::weight).sum();
        reclaim::dispose(garbage, bytes);
        before - self.len
    }

    /// How many entries of the first node are to go, after `removed` have.
    fn excess(&self, node: &Node, trim: Trim, removed: usize) -> usize {
        let is_beyond = |goal| match goal {
            Goal::Len(len) => self.len - node.len() >= len,
            Goal::MinId(id) => node.newest < id,
        };
        match trim {
            Trim::Roughly(goal, most) if is_beyond(goal) && removed + node.len() <= most => {
                node.len()
            }
            Trim::Roughly(..) => 0,
            Trim::Exactly(goal) if is_beyond(goal) => node.len(),
            Trim::Exactly(Goal::Len(len)) => self.len.saturating_sub(len),
            Trim::Exactly(Goal::MinId(id)) => node.items().take_while(|item| item.id < id).count(),
        }
    }
}
