//! The index against the keys themselves, whichever way they come and go.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use super::*;
use crate::stripe::STRIPES;
use crate::tests::{FUTURE, Nobody, TUNING, open, sweep};
use crate::{Db, DbIndex, Expiry, KeyHash, Store, Timestamp};

fn store() -> Store {
    Store::new(1, true, Arc::new(Nobody))
}

/// Names in the first two stripes, so that their chunks split. Two thirds have one of two tags.
fn names(count: usize) -> Vec<Vec<u8>> {
    let names = (0..).map(|n| format!("{}{n}", ["{a}", "{b}", ""][n % 3]).into_bytes());
    names.filter(|name| KeyHash::of(name).stripe() < 2).take(count).collect()
}

fn purge(store: &Store, slot: u16) {
    (0..STRIPES).for_each(|stripe| while !store.purge_step(&TUNING, stripe, slot).unwrap() {});
}

fn scan(db: &Db<'_>, slot: u16, count: usize) -> Vec<Vec<u8>> {
    let (mut cursor, mut seen) = (0, Vec::new());
    loop {
        cursor = db.scan_slot(slot, cursor, count, |entry| seen.push(entry.key().to_vec()));
        if cursor == 0 {
            return seen;
        }
    }
}

fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}

/// The keys of two databases, each with whether it has a deadline.
type Model<'a> = [BTreeMap<&'a [u8], bool>; 2];

fn check(store: &Store, model: &Model<'_>, slots: [u16; 3], seed: u64) {
    let mut db = open(store);
    let occupied = BTreeSet::from_iter(model.iter().flat_map(|it| it.keys()).map(|it| slot_of(it)));
    let counted = (0..).zip(db.count_by_slot()).filter(|it| it.1 > 0).map(|it: (u16, _)| it.0);
    assert!(counted.eq(occupied.iter().copied()), "seed {seed}");
    for (index, keys) in DbIndex::all().zip(model) {
        db.index = index;
        for slot in slots {
            let keys = Vec::from_iter(keys.keys().copied().filter(|key| slot_of(key) == slot));
            assert_eq!(db.is_slot_occupied(slot), occupied.contains(&slot), "seed {seed}");
            assert_eq!(db.count_in_slot(slot), keys.len(), "seed {seed}");
            assert_eq!(db.keys_in_slot(slot, 10).len(), keys.len().min(10), "seed {seed}");
            assert!(sorted(db.keys_in_slot(slot, usize::MAX)) == keys, "seed {seed}");
            assert!(sorted(scan(&db, slot, 100)) == keys, "seed {seed}");
        }
    }
}

#[test]
fn the_index_agrees_with_a_model() {
    let (names, indexes) = (names(2400), [0, 1].map(|index| DbIndex::new(index).unwrap()));
    for seed in 0..3 {
        let (store, mut model) = (store(), Model::default());
        let mut random = fastrand::Rng::with_seed(seed);
        // Every kind of step, in an order of the seed's, with writes in between.
        let mut steps = Vec::from_iter((0..8).chain([8; 6]));
        random.shuffle(&mut steps);
        for step in [8, 8].into_iter().chain(steps) {
            let (this, mut db) = (random.usize(..2), open(&store));
            let some = names[random.usize(..800)..].iter().step_by(random.usize(1..3));
            let slots = [b"a", b"b", &names[random.usize(..names.len())][..]].map(slot_of);
            db.index = indexes[this];
            match step {
                0 => some.for_each(|name| {
                    assert_eq!(db.remove(Key::new(name)), model[this].remove(&name[..]).is_some());
                }),
                1 => some.for_each(|name| {
                    db.evict(Key::new(name), false, false);
                    model[this].remove(&name[..]);
                }),
                2 => some.zip(&names).for_each(|(from, to)| {
                    db.copy(Key::new(from), indexes[1 - this], Key::new(to));
                    db.remove(Key::new(from));
                    let moved = model[this].remove(&from[..]);
                    model[1 - this].extend(moved.map(|is_volatile| (&to[..], is_volatile)));
                }),
                3 => {
                    db.flush(&[indexes[this]]);
                    model[this].clear();
                }
                4 => {
                    db.swap(indexes[0], indexes[1]);
                    model.swap(0, 1);
                }
                5 => {
                    let mut loader = store.loader(&TUNING);
                    model = Model::default();
                    for name in some {
                        loader.insert(indexes[this], Entry::new(name, b"", None)).unwrap();
                        model[this].insert(name, false);
                    }
                    db.adopt(loader.finish().unwrap());
                }
                6 => {
                    db.unlock();
                    sweep(&store, Timestamp(FUTURE + 1));
                    let is_swept = |key| KeyHash::of(key).stripe() == 0;
                    model.iter_mut().for_each(|it| it.retain(|key, due| !(*due && is_swept(key))));
                }
                7 => {
                    db.unlock();
                    purge(&store, slots[0]);
                    model.iter_mut().for_each(|it| it.retain(|key, _| slot_of(key) != slots[0]));
                }
                _ => some.for_each(|name| {
                    let expiry = [Expiry::Never, Expiry::At(Timestamp(FUTURE))][random.usize(..2)];
                    db.set(Key::new(name), b"value", expiry);
                    model[this].insert(name, expiry != Expiry::Never);
                }),
            }
            drop(db);
            check(&store, &model, slots, seed);
        }
        open(&store).flush(&indexes);
        assert_eq!(store.settle_memory(), self::store().settle_memory(), "seed {seed}");
    }
}

#[test]
fn a_scan_of_a_slot_gives_each_key_once_while_others_come_and_go() {
    let (store, names, slot) = (store(), names(6000), slot_of(b"a"));
    let (stayers, others) = names.split_at(5000);
    let (mut db, mut random) = (open(&store), fastrand::Rng::with_seed(1));
    stayers.iter().for_each(|name| _ = db.set(Key::new(name), b"", Expiry::Never));
    let (mut cursor, mut seen) = (0, HashSet::new());
    loop {
        for name in others.iter().skip(random.usize(..50)).step_by(50) {
            if !db.remove(Key::new(name)) {
                db.set(Key::new(name), b"", Expiry::Never);
            }
        }
        cursor = db.scan_slot(slot, cursor, 1, |entry| assert!(seen.insert(entry.key().to_vec())));
        if cursor == 0 {
            break;
        }
    }
    assert!(stayers.iter().all(|name| seen.contains(name) == (slot_of(name) == slot)));
    assert_eq!(db.scan_slot(slot, u64::MAX, 1, |_| panic!("that is past the end")), 0);
}

#[test]
fn a_key_that_has_expired_is_counted_and_listed_but_not_scanned() {
    let (store, slot) = (store(), slot_of(b"key"));
    let mut db = open(&store);
    db.replays = true;
    db.set(Key::new(b"key"), b"", Expiry::At(Timestamp(1)));
    db.replays = false;
    assert_eq!((db.count_in_slot(slot), db.keys_in_slot(slot, 9)), (1, vec![&b"key"[..]]));
    assert!(scan(&db, slot, 9).is_empty());
}

#[test]
fn a_table_with_more_groups_than_there_are_residues_finds_their_keys() {
    let (store, names) = (store(), names(1000));
    let mut db = open(&store);
    names.iter().for_each(|name| _ = db.set(Key::new(name), b"", Expiry::Never));
    let shard = db.view_shard(Key::new(&names[0]));
    for modulus in [1, 8, 1024] {
        let found = (0..modulus).flat_map(|residue| shard.table().congruent(residue, modulus));
        let all = shard.table().iter().map(Entry::key).collect();
        assert!(sorted(found.map(Entry::key).collect()) == sorted(all), "modulo {modulus}");
    }
}

#[test]
fn the_index_is_counted_and_takes_under_16_bytes_a_key() {
    const KEYS: usize = 100_000;
    for tag in ["", "{tag}"] {
        let [without, with] = [false, true].map(|indexes_slots| {
            let store = Store::new(1, indexes_slots, Arc::new(Nobody));
            let mut db = open(&store);
            for name in (0..KEYS).map(|n| format!("{tag}{n}")) {
                db.set(Key::new(name.as_bytes()), b"", Expiry::Never);
            }
            drop(db);
            store.settle_memory()
        });
        assert!((4 * KEYS..12 * KEYS).contains(&(with - without)), "{with} against {without}");
    }
}
