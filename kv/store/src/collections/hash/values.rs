//! The fields and values of a hash, in a pack or in a table.

use std::iter;
use std::ops::Range;
use std::sync::Arc;

use crate::collections::dict::Pair;
use crate::collections::{Dict, Limits, Pack, arc_footprint};

#[derive(Clone)]
pub(super) enum Values {
    /// Each field and then its value, oldest first.
    Packed(Pack),
    Hashed(Arc<Dict>),
}

impl Values {
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Packed(pack) => pack.len() / 2,
            Self::Hashed(dict) => dict.len(),
        }
    }

    pub(super) fn heap_size(&self) -> usize {
        match self {
            Self::Packed(pack) => pack.heap_size(),
            Self::Hashed(dict) => arc_footprint::<Dict>() + dict.heap_size(),
        }
    }

    pub(super) fn encoding(&self) -> &'static str {
        match self {
            Self::Packed(_) => "listpack",
            Self::Hashed(_) => "hashtable",
        }
    }

    pub(super) fn get(&self, field: &[u8]) -> Option<&[u8]> {
        match self {
            Self::Packed(pack) => find(pack, field).map(|(_, value)| value),
            Self::Hashed(dict) => dict.get(field),
        }
    }

    /// Returns whether the field is new.
    pub(super) fn insert(&mut self, field: &[u8], value: &[u8], limits: &Limits) -> bool {
        let pack = match self {
            Self::Packed(pack) => pack,
            Self::Hashed(dict) => return Arc::make_mut(dict).insert(field, value),
        };
        let old = find(pack, field).map(|(span, _)| span);
        let is_new = old.is_none();
        let len = pack.len() / 2 + usize::from(is_new);
        if len <= limits.hash.entries && field.len().max(value.len()) <= limits.hash.value {
            pack.splice(old.unwrap_or(pack.end()..pack.end()), &[field, value]);
        } else {
            *self = Self::Hashed(Arc::new(self.iter().chain([(field, value)]).collect()));
        }
        is_new
    }

    /// Returns whether the field was there.
    pub(super) fn remove(&mut self, field: &[u8]) -> bool {
        match self {
            Self::Packed(pack) => {
                let Some((span, _)) = find(pack, field) else { return false };
                pack.splice(span, &[]);
                true
            }
            Self::Hashed(dict) => Arc::make_mut(dict).remove(field),
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Pair<'_>> {
        let (packed, hashed) = match self {
            Self::Packed(pack) => (Some(pairs(pack.iter())), None),
            Self::Hashed(dict) => (None, Some(dict.iter())),
        };
        packed.into_iter().flatten().chain(hashed.into_iter().flatten())
    }

    pub(super) fn random(&self) -> Option<Pair<'_>> {
        match self {
            Self::Packed(pack) => pairs(pack.iter()).nth(fastrand::choice(0..self.len())?),
            Self::Hashed(dict) => dict.random(),
        }
    }

    pub(super) fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        visit: impl FnMut(Pair<'a>),
    ) -> u64 {
        match self {
            Self::Packed(pack) => {
                pairs(pack.iter()).for_each(visit);
                0
            }
            Self::Hashed(dict) => dict.scan(cursor, count, visit),
        }
    }
}

fn pairs<T>(mut items: impl Iterator<Item = T>) -> impl Iterator<Item = (T, T)> {
    iter::from_fn(move || items.next().zip(items.next()))
}

/// The span of a field and its value, and the value.
fn find<'a>(pack: &'a Pack, field: &[u8]) -> Option<(Range<usize>, &'a [u8])> {
    let ((first, _), (second, value)) =
        pairs(pack.spans()).find(|((_, name), _)| *name == field)?;
    Some((first.start..second.end, value))
}

impl Default for Values {
    fn default() -> Self {
        Self::Packed(Pack::default())
    }
}
