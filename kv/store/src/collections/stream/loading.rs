//! Rebuilding a log from saved nodes.

use super::log::MAX_NODE_BYTES;
use super::{Id, Log, Naming, Node, Word};

/// An ID is not above those before it.
#[derive(Debug)]
pub struct Disorder;

/// A saved node that is being added to a log.
///
/// It is not cut to fit the settings, since each piece would need its own copy of the shared names,
/// and a short input could then fill the memory. A piece ends only once it outweighs them.
pub struct Loading<'a, N> {
    log: &'a mut Log,
    names: N,
    piece: Option<Node>,
}

impl Log {
    /// Starts a node whose entries may share `names`.
    pub fn load<N>(&mut self, names: N) -> Loading<'_, N> {
        Loading { log: self, names, piece: None }
    }
}

impl<'w, N: Iterator<Item = Word<'w>> + Clone> Loading<'_, N> {
    /// Adds an entry, which has as many `words` as its `naming` calls for.
    pub fn push(
        &mut self,
        id: Id,
        naming: Naming,
        words: impl Iterator<Item = Word<'w>> + Clone,
    ) -> Result<(), Disorder> {
        if self.log.len > 0 && id <= self.log.tally.last_id {
            return Err(Disorder);
        }
        let piece = self.piece.get_or_insert_with(|| Node::new(id, self.names.clone()));
        piece.push(id, naming, words);
        self.log.len += 1;
        self.log.tally.last_id = id;
        let (names, entries) = piece.size();
        if entries >= names.max(MAX_NODE_BYTES) {
            self.end_piece();
        }
        Ok(())
    }
}

impl<N> Loading<'_, N> {
    fn end_piece(&mut self) {
        if let Some(mut piece) = self.piece.take() {
            piece.shrink();
            self.log.nodes.insert(piece.base, piece.into());
        }
    }
}

impl<N> Drop for Loading<'_, N> {
    fn drop(&mut self) {
        self.end_piece();
    }
}
