//! Hashes: maps from fields to values.

use std::iter;
use std::ops::Range;
use std::sync::Arc;

use super::dict::Pair;
use super::{Dict, Limits, Pack};
use crate::Collection;

/// Fields, each with a value.
#[derive(Clone)]
pub struct Hash(Form);

#[derive(Clone)]
enum Form {
    /// Each field and then its value, oldest first.
    Packed(Pack),
    Hashed(Arc<Dict>),
}

impl Hash {
    /// The value of a field.
    pub fn get(&self, field: &[u8]) -> Option<&[u8]> {
        match &self.0 {
            Form::Packed(pack) => find(pack, field).map(|(_, value)| value),
            Form::Hashed(dict) => dict.get(field),
        }
    }

    /// Returns whether the field is new.
    pub fn insert(&mut self, field: &[u8], value: &[u8], limits: &Limits) -> bool {
        let pack = match &mut self.0 {
            Form::Packed(pack) => pack,
            Form::Hashed(dict) => return Arc::make_mut(dict).insert(field, value),
        };
        let old = find(pack, field).map(|(span, _)| span);
        let is_new = old.is_none();
        let len = pack.len() / 2 + usize::from(is_new);
        if len <= limits.hash.entries && field.len().max(value.len()) <= limits.hash.value {
            pack.splice(old.unwrap_or(pack.end()..pack.end()), &[field, value]);
        } else {
            self.0 = Form::Hashed(Arc::new(self.iter().chain([(field, value)]).collect()));
        }
        is_new
    }

    /// Returns whether the field was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(pack) => {
                let Some((span, _)) = find(pack, field) else { return false };
                pack.splice(span, &[]);
                true
            }
            Form::Hashed(dict) => Arc::make_mut(dict).remove(field),
        }
    }

    /// Each field with its value.
    pub fn iter(&self) -> impl Iterator<Item = Pair<'_>> {
        let (packed, hashed) = match &self.0 {
            Form::Packed(pack) => (Some(pairs(pack.iter())), None),
            Form::Hashed(dict) => (None, Some(dict.iter())),
        };
        packed.into_iter().flatten().chain(hashed.into_iter().flatten())
    }

    /// A random field with its value, unless there are none.
    pub fn random(&self) -> Option<Pair<'_>> {
        match &self.0 {
            Form::Packed(pack) => pairs(pack.iter()).nth(fastrand::choice(0..self.len())?),
            Form::Hashed(dict) => dict.random(),
        }
    }

    /// One step of a walk, with the guarantee of [`Db::scan`](crate::Db::scan). A compact hash is
    /// visited whole.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, visit: impl FnMut(Pair<'a>)) -> u64 {
        match &self.0 {
            Form::Packed(pack) => {
                pairs(pack.iter()).for_each(visit);
                0
            }
            Form::Hashed(dict) => dict.scan(cursor, count, visit),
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

impl Default for Hash {
    fn default() -> Self {
        Self(Form::Packed(Pack::default()))
    }
}

impl Collection for Hash {
    fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.len() / 2,
            Form::Hashed(dict) => dict.len(),
        }
    }

    fn heap_size(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.heap_size(),
            Form::Hashed(dict) => super::arc_footprint::<Dict>() + dict.heap_size(),
        }
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Packed(_) => "listpack",
            Form::Hashed(_) => "hashtable",
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::super::PackLimit;
    use super::*;

    fn limits() -> Limits {
        Limits { hash: PackLimit { entries: 12, value: 300 }, ..Limits::default() }
    }

    fn contents(hash: &Hash) -> BTreeMap<Vec<u8>, Vec<u8>> {
        hash.iter().map(|(field, value)| (field.into(), value.into())).collect()
    }

    #[test]
    fn agrees_with_a_map() {
        for seed in 0..60 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut hash, mut model, mut outgrown) = (Hash::default(), BTreeMap::new(), false);
            for _ in 0..200 {
                let before = (hash.clone(), model.clone());
                // Values look like fields, so a search must tell the two apart.
                let [field, mut value] =
                    [(); 2].map(|()| vec![b'x'; random.usize(..=seed as usize)]);
                if random.u8(..20) == 0 {
                    value.resize(random.usize(290..=301), b'y');
                }
                if random.u8(..3) == 0 {
                    assert_eq!(hash.remove(&field), model.remove(&field).is_some(), "seed {seed}");
                } else {
                    let is_new = model.insert(field.clone(), value.clone()).is_none();
                    assert_eq!(hash.insert(&field, &value, &limits()), is_new, "seed {seed}");
                    outgrown |= model.len() > 12 || value.len() > 300;
                }
                assert_eq!(hash.get(&field), model.get(&field).map(Vec::as_slice), "seed {seed}");
                assert!(hash.len() == model.len() && contents(&hash) == model, "seed {seed}");
                assert!(contents(&before.0) == before.1, "seed {seed}: a clone has changed");
                assert_eq!(hash.encoding() == "hashtable", outgrown, "seed {seed}");
                assert!(
                    hash.heap_size() >= model.iter().map(|it| it.0.len() + it.1.len()).sum(),
                    "seed {seed}"
                );
                let drawn = hash.random().map(|(field, value)| model[field] == value);
                assert_eq!(drawn, (!model.is_empty()).then_some(true), "seed {seed}");
            }
        }
    }

    #[test]
    fn is_no_larger_than_its_pack() {
        assert_eq!(size_of::<Hash>(), size_of::<Pack>());
    }
}
