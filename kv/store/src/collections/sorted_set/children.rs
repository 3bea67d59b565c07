//! The children of a node, which clones of its tree share until one of them changes any.

use std::ops::Deref;
use std::sync::Arc;

use crate::collections::arc_footprint;
use crate::footprint;

/// They lie side by side, so that a search goes from a parent to its child's items in one step.
#[derive(Clone)]
pub(super) struct Children<N>(Option<Arc<Siblings<N>>>);

struct Siblings<N>(Vec<N>);

impl<N: Clone> Children<N> {
    /// A leaf's, which cannot be edited.
    pub(super) const NONE: Self = Self(None);

    pub(super) fn with_capacity(capacity: usize) -> Self {
        Self(Some(Arc::new(Siblings(Vec::with_capacity(capacity)))))
    }

    /// Without what the children own.
    pub(super) fn heap_size(&self) -> usize {
        let size = |all: &Vec<N>| footprint(all.capacity() * size_of::<N>());
        self.0.as_ref().map_or(0, |it| arc_footprint::<Siblings<N>>() + size(&it.0))
    }

    pub(super) fn edit(&mut self) -> &mut Vec<N> {
        &mut Arc::make_mut(self.0.as_mut().expect("it is no leaf")).0
    }

    pub(super) fn pop(&mut self) -> Option<N> {
        self.0.is_some().then(|| self.edit().pop())?
    }
}

impl<N> Deref for Children<N> {
    type Target = [N];

    #[inline]
    fn deref(&self) -> &[N] {
        self.0.as_ref().map_or(&[], |it| &it.0)
    }
}

impl<N: Clone> Clone for Siblings<N> {
    fn clone(&self) -> Self {
        Self(copy_with_capacity(&self.0))
    }
}

/// A clone that keeps the spare capacity, by which the tree counts its memory.
pub(super) fn copy_with_capacity<T: Clone>(vector: &Vec<T>) -> Vec<T> {
    let mut copy = Vec::with_capacity(vector.capacity());
    copy.extend_from_slice(vector);
    copy
}
