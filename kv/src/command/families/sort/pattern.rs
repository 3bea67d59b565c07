//! The patterns of `BY` and `GET`, which lead from an element to a string elsewhere.

use memchr::{memchr, memmem};
use rdma_kv_store::{Db, Entry, Key};

use crate::command::{Error, Result};

/// The most bytes that one command may look up and find. The work is a product of elements and
/// patterns, and every other client waits for it.
const MAX_BYTES: u64 = 4 << 30;

/// A lookup takes about as long as going through this many bytes.
const LOOKUP_BYTES: usize = 32;

#[derive(Clone, Copy)]
pub(super) enum Pattern<'a> {
    /// `#`.
    Element,
    /// One without a `*`.
    Nothing,
    /// `prefix*suffix` for a string, or `prefix*suffix->field` for a field of a hash.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
}

impl<'a> Pattern<'a> {
    pub(super) fn new(text: &'a [u8]) -> Self {
        let Some(star) = memchr(b'*', text) else {
            return if text == b"#" { Self::Element } else { Self::Nothing };
        };
        let (prefix, rest) = (&text[..star], &text[star + 1..]);
        match memmem::find(rest, b"->").map(|arrow| (&rest[..arrow], &rest[arrow + 2..])) {
            Some((suffix, field @ [_, ..])) => Self::Key { prefix, suffix, field: Some(field) },
            _ => Self::Key { prefix, suffix: rest, field: None },
        }
    }

    /// What it gives if it names no key.
    fn without_lookup(self, element: &[u8]) -> Option<&[u8]> {
        matches!(self, Self::Element).then_some(element)
    }
}

/// Follows patterns for one command. A key of the wrong type is as good as missing.
#[derive(Default)]
pub(super) struct Reader {
    name: Vec<u8>,
    spent: u64,
}

impl Reader {
    /// Follows a pattern as [`Db::read`] does.
    pub(super) fn read<'a>(
        &mut self,
        db: &'a mut Db<'_>,
        pattern: &Pattern<'_>,
        element: &'a [u8],
    ) -> Result<Option<&'a [u8]>> {
        let &Pattern::Key { prefix, suffix, field } = pattern else {
            return Ok(pattern.without_lookup(element));
        };
        let key = self.key([prefix, element, suffix]);
        let found = match field {
            Some(field) => db.read_hash(key).ok().flatten().and_then(|hash| hash.get(field)),
            None => db.read(key).and_then(string),
        };
        let [field, value] = [field, found].map(|it| it.map_or(0, <[u8]>::len));
        self.spent += (LOOKUP_BYTES + self.name.len() + field + value) as u64;
        if self.spent > MAX_BYTES {
            return Err(Error::Fixed("ERR the patterns would read more than 4 GiB"));
        }
        Ok(found)
    }

    /// Finds again what has been read.
    pub(super) fn view<'a>(
        &mut self,
        db: &'a Db<'_>,
        pattern: &Pattern<'_>,
        element: &'a [u8],
    ) -> Option<&'a [u8]> {
        let &Pattern::Key { prefix, suffix, field } = pattern else {
            return pattern.without_lookup(element);
        };
        let key = self.key([prefix, element, suffix]);
        match field {
            Some(field) => db.view_hash(key).ok()??.get(field),
            None => string(db.view(key)?),
        }
    }

    fn key(&mut self, parts: [&[u8]; 3]) -> Key<'_> {
        self.name.clear();
        parts.iter().for_each(|part| self.name.extend_from_slice(part));
        Key::new(&self.name)
    }
}

fn string(entry: &Entry) -> Option<&[u8]> {
    Some(entry.text().ok()?.bytes)
}
