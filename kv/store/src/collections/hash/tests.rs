//! Hashes against a model.

use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::collections::{Pack, PackLimit};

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
            let [field, mut value] = [(); 2].map(|()| vec![b'x'; random.usize(..=seed as usize)]);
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
            let drawn = hash.values().random().map(|(field, value)| model[field] == value);
            assert_eq!(drawn, (!model.is_empty()).then_some(true), "seed {seed}");
        }
    }
}

#[test]
fn is_no_larger_than_its_pack() {
    assert_eq!(size_of::<Hash>(), size_of::<Pack>());
}

#[test]
fn deadlines_agree_with_a_map() {
    const TIMES: [i64; 9] =
        [0, 1, 7, 8, (1 << 62) - 1, 1 << 62, (1 << 62) + 1, i64::MAX - 1, i64::MAX];
    for seed in 0..30 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut hash, mut model) = (Hash::default(), BTreeMap::new());
        let timing = |hash: &Hash| {
            BTreeMap::from_iter(
                hash.iter().map(|(field, _)| (field.to_vec(), hash.deadline(field))),
            )
        };
        for _ in 0..300 {
            let before = (hash.clone(), model.clone());
            let field = random.u64(..=seed * seed).to_string().into_bytes();
            let time = Timestamp(random.choice(TIMES).unwrap());
            match random.u8(..100) {
                ..10 => assert_eq!(hash.remove(&field), model.remove(&field).is_some()),
                10..99 => {
                    let deadline = (random.u8(..5) > 0).then_some(time);
                    hash.insert(&field, b"v", &limits());
                    assert_eq!(hash.deadline(&field), None, "seed {seed}");
                    hash.set_deadline(&field, deadline);
                    model.insert(field, deadline);
                }
                _ => {
                    for field in hash.take_expired(time, &mut 5) {
                        assert!(model.remove(&*field).unwrap().unwrap() < time, "seed {seed}");
                    }
                }
            }
            assert!(timing(&hash) == model && timing(&before.0) == before.1, "seed {seed}");
            assert_eq!(hash.first_deadline(), model.values().flatten().min().copied());

            let fields = Fields::new(&hash, time);
            let live = model.iter().filter(|(_, deadline)| deadline.is_none_or(|at| at >= time));
            let live = BTreeSet::from_iter(live.map(|(field, _)| &field[..]));
            assert_eq!(BTreeSet::from_iter(fields.iter().map(|it| it.0)), live, "seed {seed}");
            assert_eq!(fields.len(), live.len(), "seed {seed}");
            let drawn = fields.random().map(|(field, _)| live.contains(field));
            assert_eq!(drawn, (!live.is_empty()).then_some(true), "seed {seed}");
        }
    }
}

#[test]
fn live_fields_are_drawn_evenly() {
    fastrand::seed(1);
    let (mut hash, mut hits) = (Hash::default(), [0_usize; 8]);
    for (field, deadline) in (0..).zip([-1, -1, -1, 5, 9, 1, 2, 3]) {
        hash.insert(&[field], b"", &limits());
        hash.set_deadline(&[field], (deadline >= 0).then_some(Timestamp(deadline)));
    }
    let fields = Fields::new(&hash, Timestamp(5));
    (0..5000).for_each(|_| hits[usize::from(fields.random().unwrap().0[0])] += 1);
    assert!(hits[..5].iter().all(|it| it.abs_diff(1000) < 120), "{hits:?}");
}

#[test]
fn deadlines_take_memory_only_while_there_are_any() {
    let mut hash = Hash::default();
    let fields = Vec::from_iter((0..1000).map(|n| format!("{n:050}").into_bytes()));
    fields.iter().for_each(|field| _ = hash.insert(field, b"v", &limits()));
    let plain = hash.heap_size();
    fields.iter().for_each(|field| hash.set_deadline(field, Some(Timestamp(1))));
    assert!(hash.heap_size() > plain + 1000 * 2 * 50);
    fields.iter().for_each(|field| hash.set_deadline(field, None));
    assert_eq!(hash.heap_size(), plain);
}
