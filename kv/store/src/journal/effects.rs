//! What one command, transaction or script has done, on its way into the journal.

use rdma_kv_protocol::resp::encode_command;

use super::backlog::{Backlog, Passage};
use crate::{Blob, DbIndex, MIN_REGISTERED};

/// Who is to get a write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Recipients {
    /// Whether replicas are.
    pub replicas: bool,
    /// Whether the [ledger](super::Ledger) is.
    pub ledger: bool,
}

impl Recipients {
    /// As for any write, unless a script says otherwise.
    pub const ALL: Self = Self { replicas: true, ledger: true };
    pub(crate) const REPLICAS: Self = Self { ledger: false, ..Self::ALL };
    pub(crate) const LEDGER: Self = Self { replicas: false, ..Self::ALL };
}

#[derive(Default)]
pub(crate) struct Effects {
    pub(super) replicated: Commands,
    /// The ledger's, once they are no longer the same.
    diverged: Option<Commands>,
}

/// Commands that take effect as one.
#[derive(Clone, Default)]
pub(super) struct Commands {
    passage: Passage,
    count: usize,
    /// The databases of the first and of the last.
    span: Option<(DbIndex, DbIndex)>,
}

impl Effects {
    /// A large word is shared with the store if it is one of `stored`, and otherwise copied.
    pub(crate) fn add<'a>(
        &mut self,
        to: Recipients,
        index: DbIndex,
        words: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
        stored: &[Blob],
    ) {
        if to.replicas != to.ledger && self.diverged.is_none() {
            self.diverged = Some(self.replicated.clone());
        }
        if let Some(own) = self.diverged.as_mut().filter(|_| to.ledger) {
            own.add(index, words.clone(), stored);
        }
        if to.replicas {
            self.replicated.add(index, words, stored);
        }
    }

    pub(super) fn for_ledger(&self) -> &Commands {
        self.diverged.as_ref().unwrap_or(&self.replicated)
    }

    /// The work that they are for a replica or the disk, in bytes.
    pub(crate) fn weight(&self) -> usize {
        /// Running a short command takes about as long as receiving this many bytes does.
        const COMMAND: usize = 256;
        let weight = |it: &Commands| it.passage.len() + it.count * COMMAND;
        weight(&self.replicated).max(self.diverged.as_ref().map_or(0, weight))
    }
}

impl Commands {
    fn add<'a>(
        &mut self,
        index: DbIndex,
        words: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
        stored: &[Blob],
    ) {
        let (passage, is_large) = (&mut self.passage, |word: &[u8]| word.len() >= MIN_REGISTERED);
        let copied = |word| if is_large(word) { 0 } else { <[u8]>::len(word) };
        passage.bytes.reserve(words.clone().map(|word| copied(word) + 16).sum());
        let (_, last) = self.span.get_or_insert((index, index));
        if std::mem::replace(last, index) != index {
            select(index, &mut passage.bytes);
        }
        passage.count(b'*', words.len());
        for word in words {
            if is_large(word) {
                passage
                    .share(Blob::among(stored, word).cloned().unwrap_or_else(|| Blob::new(word)));
            } else {
                passage.count(b'$', word.len());
                passage.extend(word);
            }
            passage.extend(b"\r\n");
        }
        self.count += 1;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Adds them to a stream that has `selected` a database, as a transaction if they are several.
    pub(super) fn append_to(&self, stream: &mut Backlog, selected: &mut Option<DbIndex>) {
        let Some((first, last)) = self.span else { return };
        if selected.replace(last) != Some(first) {
            let mut command = Vec::new();
            select(first, &mut command);
            stream.extend(&command);
        }
        if self.count == 1 {
            return stream.append(&self.passage);
        }
        stream.extend(b"*1\r\n$5\r\nMULTI\r\n");
        stream.append(&self.passage);
        stream.extend(b"*1\r\n$4\r\nEXEC\r\n");
    }
}

fn select(index: DbIndex, out: &mut Vec<u8>) {
    encode_command(out, ["SELECT", itoa::Buffer::new().format(index.get())]);
}
