//! Sets of strings.

use std::mem;
use std::sync::Arc;

use rdma_kv_protocol::resp::parse_integer;

use super::{Dict, Limits, Pack};
use crate::{Collection, reclaim};

/// Distinct members, in no order.
#[derive(Clone)]
pub struct Set(Form);

#[derive(Clone)]
enum Form {
    /// In numeric order while there have only been integers, and otherwise oldest first. Valkey
    /// promises no order, but it has this one and programs have come to rely on it.
    Packed(Pack),
    /// With empty values.
    Hashed(Arc<Dict>),
}

impl Set {
    /// A set of `members`, no two of which are equal.
    pub fn of_distinct(mut members: Vec<&[u8]>, limits: &Limits) -> Self {
        if Self::sort_integers(&mut members, limits)
            || fits(members.len(), members.iter().copied(), limits)
        {
            Self(Form::Packed(members.into_iter().collect()))
        } else {
            Self::hashed(members.into_iter())
        }
    }

    /// Sorts `members` if a set of them would be in numeric order, and returns whether it would.
    pub fn sort_integers(members: &mut [&[u8]], limits: &Limits) -> bool {
        let sorts = members.len() <= limits.integer_set
            && members.iter().all(|it| parse_integer(it).is_some());
        if sorts {
            members.sort_by_cached_key(|it| parse_integer(it));
        }
        sorts
    }

    fn hashed<'a>(members: impl Iterator<Item = &'a [u8]>) -> Self {
        Self(Form::Hashed(Arc::new(members.map(|member| (member, &[][..])).collect())))
    }

    /// Whether it has a member.
    pub fn contains(&self, member: &[u8]) -> bool {
        match &self.0 {
            Form::Packed(pack) => pack.iter().any(|it| it == member),
            Form::Hashed(dict) => dict.get(member).is_some(),
        }
    }

    /// Returns whether the member is new.
    pub fn insert(&mut self, member: &[u8], limits: &Limits) -> bool {
        let pack = match &mut self.0 {
            Form::Packed(pack) => pack,
            Form::Hashed(dict) => return Arc::make_mut(dict).insert(member, &[]),
        };
        if pack.iter().any(|it| it == member) {
            return false;
        }
        let place = match place_among_integers(pack, member) {
            Some(at) => (pack.len() < limits.integer_set).then_some(at),
            None => fits(pack.len() + 1, pack.iter().chain([member]), limits).then_some(pack.end()),
        };
        match place {
            Some(at) => pack.splice(at..at, &[member]),
            None => *self = Self::hashed(self.iter().chain([member])),
        }
        true
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(pack) => {
                let Some((span, _)) = pack.spans().find(|(_, it)| *it == member) else {
                    return false;
                };
                pack.splice(span, &[]);
                true
            }
            Form::Hashed(dict) => Arc::make_mut(dict).remove(member),
        }
    }

    /// Removes every member, without stopping to free a great many.
    pub fn clear(&mut self) {
        let bytes = self.heap_size();
        reclaim::dispose(mem::take(self), bytes);
    }

    /// The members.
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let (packed, hashed) = match &self.0 {
            Form::Packed(pack) => (Some(pack.iter()), None),
            Form::Hashed(dict) => (None, Some(dict.iter().map(|(member, _)| member))),
        };
        packed.into_iter().flatten().chain(hashed.into_iter().flatten())
    }

    /// A random member, unless there are none.
    pub fn random(&self) -> Option<&[u8]> {
        match &self.0 {
            Form::Packed(pack) => fastrand::choice(pack.iter()),
            Form::Hashed(dict) => dict.random().map(|(member, _)| member),
        }
    }

    /// One step of a walk, with the guarantee of [`Db::scan`](crate::Db::scan). A compact set is
    /// visited whole.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(&'a [u8])) -> u64 {
        match &self.0 {
            Form::Packed(pack) => {
                pack.iter().for_each(visit);
                0
            }
            Form::Hashed(dict) => dict.scan(cursor, count, |(member, _)| visit(member)),
        }
    }
}

/// Whether `len` members that are not all integers may be packed.
fn fits<'a>(len: usize, mut members: impl Iterator<Item = &'a [u8]>, limits: &Limits) -> bool {
    len <= limits.set.entries && members.all(|member| member.len() <= limits.set.value)
}

/// Where `member` belongs in numeric order, if it and all the others are integers.
fn place_among_integers(pack: &Pack, member: &[u8]) -> Option<usize> {
    let new = parse_integer(member)?;
    pack.spans().try_fold(0, |at, (span, other)| {
        Some(if parse_integer(other)? < new { span.end } else { at })
    })
}

impl Default for Set {
    fn default() -> Self {
        Self(Form::Packed(Pack::default()))
    }
}

impl Collection for Set {
    fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.len(),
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
        match &self.0 {
            Form::Packed(pack) if pack.iter().all(|it| parse_integer(it).is_some()) => "intset",
            Form::Packed(_) => "listpack",
            Form::Hashed(_) => "hashtable",
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::super::PackLimit;
    use super::*;

    fn limits() -> Limits {
        Limits { set: PackLimit { entries: 8, value: 4 }, integer_set: 16, ..Limits::default() }
    }

    fn contents(set: &Set) -> BTreeSet<Vec<u8>> {
        set.iter().map(Vec::from).collect()
    }

    /// The same by insertion and all at once.
    fn build(members: &str) -> (String, &'static str) {
        let members: Vec<_> = members.split(' ').map(str::as_bytes).collect();
        let mut grown = Set::default();
        members.iter().for_each(|member| assert!(grown.insert(member, &limits())));
        let whole = Set::of_distinct(members, &limits());
        assert!(contents(&grown) == contents(&whole) && grown.encoding() == whole.encoding());
        assert!(whole.encoding() == "hashtable" || grown.iter().eq(whole.iter()));
        (Vec::from_iter(whole.iter().map(String::from_utf8_lossy)).join(" "), whole.encoding())
    }

    #[test]
    fn the_form_follows_the_members() {
        let numbers = |count: u8| Vec::from_iter((0..count).map(|it| it.to_string())).join(" ");
        assert_eq!(build("10 -3 9 123456 0 -20"), ("-20 -3 0 9 10 123456".into(), "intset"));
        assert_eq!(build("b 2 1 a"), ("b 2 1 a".into(), "listpack"));
        assert_eq!(build("1 01").1, "listpack");
        assert_eq!([16, 17].map(|count| build(&numbers(count)).1), ["intset", "hashtable"]);
        assert_eq!(
            [7, 8].map(|count| build(&(numbers(count) + " a")).1),
            ["listpack", "hashtable"]
        );
        assert_eq!(["abcde", "12345 a"].map(|members| build(members).1), ["hashtable"; 2]);
        assert_eq!(size_of::<Set>(), size_of::<Pack>());
    }

    #[test]
    fn agrees_with_a_tree() {
        let mut encodings = BTreeSet::new();
        for seed in 0..60 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut set, mut model) = (Set::default(), BTreeSet::new());
            for _ in 0..200 {
                let before = (set.clone(), model.clone());
                let number = random.i64(..).wrapping_rem(1 + seed as i64 / 2);
                let prefix = if seed % 2 == 1 && random.u8(..10) == 0 { "x" } else { "" };
                let member = format!("{prefix}{number}").into_bytes();
                if random.u8(..3) == 0 {
                    assert_eq!(set.remove(&member), model.remove(&member), "seed {seed}");
                } else {
                    assert_eq!(
                        set.insert(&member, &limits()),
                        model.insert(member.clone()),
                        "seed {seed}"
                    );
                }
                assert_eq!(set.contains(&member), model.contains(&member), "seed {seed}");
                assert!(set.len() == model.len() && contents(&set) == model, "seed {seed}");
                assert!(contents(&before.0) == before.1, "seed {seed}: a clone has changed");
                let drawn = set.random().map(|member| model.contains(member));
                assert_eq!(drawn, (!model.is_empty()).then_some(true), "seed {seed}");
                if seed % 2 == 0 && set.encoding() == "intset" {
                    assert!(set.iter().map(parse_integer).is_sorted(), "seed {seed}");
                }
                encodings.insert(set.encoding());
            }
        }
        assert_eq!(encodings.len(), 3);
    }
}
