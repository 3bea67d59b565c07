//! The store against a model, through growth, shrinking and expiry.

use std::collections::HashMap;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// Later than any run of the tests, so that only an explicit sweep expires anything.
const FUTURE: i64 = 1 << 50;

/// A key that is forced into stripe 0, so that a few thousand make one table grow many times.
fn crowded_keys(store: &Store, count: usize) -> Vec<Vec<u8>> {
    let name = |n: u32| format!("{n:0width$}", width = if n.is_multiple_of(16) { 300 } else { 1 });
    let names = (0..).map(|n| name(n).into_bytes());
    names.filter(|name| store.hash(name).stripe() == 0).take(count).collect()
}

fn key<'a>(store: &Store, bytes: &'a [u8]) -> Key<'a> {
    Key { bytes, hash: store.hash(bytes) }
}

fn open(store: &Store) -> Db<'_> {
    store.lock(&StripeSet::ALL, DbIndex::default())
}

fn sweep(store: &Store, now: Timestamp) {
    while store.sweep_step(0, now, &mut 3) < now {}
}

#[derive(Clone, Debug)]
enum Step {
    Set(usize, usize, Expiry),
    WriteAt(usize, usize, usize),
    SetExpiry(usize, Expiry),
    Remove(usize),
    Sweep(i64),
}

const KEYS: usize = 120;

fn step() -> impl Strategy<Value = Step> {
    let len = || prop_oneof![4 => 0..4usize, 1 => 16_382..16_386usize];
    let at = (0..100i64).prop_map(|at| Expiry::At(Timestamp(FUTURE + at)));
    let expiry = prop_oneof![Just(Expiry::Keep), Just(Expiry::Never), at];
    prop_oneof![
        20 => (0..KEYS, len(), expiry.clone()).prop_map(|(k, len, e)| Step::Set(k, len, e)),
        6 => (0..KEYS, len(), len()).prop_map(|(k, offset, len)| Step::WriteAt(k, offset, len)),
        6 => (0..KEYS, expiry).prop_map(|(k, expiry)| Step::SetExpiry(k, expiry)),
        6 => (0..KEYS).prop_map(Step::Remove),
        1 => (0..100i64).prop_map(Step::Sweep),
    ]
}

fn follow(deadline: &mut Option<Timestamp>, expiry: Expiry) {
    match expiry {
        Expiry::Keep => {}
        Expiry::Never => *deadline = None,
        Expiry::At(at) => *deadline = Some(at),
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 32,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn agrees_with_a_hash_map(steps in prop::collection::vec(step(), 0..600)) {
        let store = Store::new(1);
        let names = crowded_keys(&store, KEYS);
        let key = |k: usize| key(&store, &names[k]);
        let mut model = HashMap::<usize, (Vec<u8>, Option<Timestamp>)>::new();
        for (step, fill) in steps.into_iter().zip((1..=u8::MAX).cycle()) {
            match step {
                Step::Set(k, len, expiry) => {
                    let (value, deadline) = model.entry(k).or_default();
                    *value = vec![fill; len];
                    follow(deadline, expiry);
                    open(&store).set(key(k), value, expiry);
                }
                Step::WriteAt(k, offset, len) => {
                    let (value, _) = model.entry(k).or_default();
                    value.resize(value.len().max(offset + len), 0);
                    value[offset..offset + len].fill(fill);
                    open(&store).write_at(key(k), offset, &vec![fill; len]);
                }
                Step::SetExpiry(k, expiry) => {
                    model.entry(k).and_modify(|(_, deadline)| follow(deadline, expiry));
                    open(&store).set_expiry(key(k), expiry);
                }
                Step::Remove(k) => assert_eq!(open(&store).remove(key(k)), model.remove(&k).is_some()),
                Step::Sweep(at) => {
                    let now = Timestamp(FUTURE + at);
                    model.retain(|_, (_, deadline)| deadline.is_none_or(|at| at >= now));
                    sweep(&store, now);
                }
            }
            assert_eq!(open(&store).len(), model.len());
        }
        for k in 0..KEYS {
            let found = open(&store).get(key(k)).map(|e| (e.value().to_vec(), e.deadline()));
            assert_eq!(found.as_ref(), model.get(&k));
        }
        let usage = store.census().databases[0];
        let volatile = model.values().filter(|(_, deadline)| deadline.is_some()).count();
        assert_eq!((usage.keys, usage.volatile), (model.len(), volatile));
    }
}

#[test]
fn a_table_keeps_its_keys_while_it_grows_and_gives_its_memory_back() {
    let store = Store::new(1);
    let names = crowded_keys(&store, 3000);
    for (name, at) in names.iter().zip(FUTURE..) {
        open(&store).set(key(&store, name), name, Expiry::At(Timestamp(at)));
    }
    for gone in (0..=names.len()).step_by(250) {
        sweep(&store, Timestamp(FUTURE + gone as i64));
        let mut db = open(&store);
        for (index, name) in names.iter().enumerate() {
            let expected = (index >= gone).then_some(&name[..]);
            assert_eq!(db.get(key(&store, name)).map(Entry::value), expected);
        }
    }
    let census = store.census();
    assert_eq!(census.counters.expired, 3000);
    assert_eq!(census.databases[0].bytes, 4096, "one segment remains");
}

#[test]
fn a_lookup_removes_an_expired_key() {
    let store = Store::new(1);
    let key = key(&store, b"key");
    let mut db = open(&store);
    let deadline = Timestamp(db.now().0 + 1);
    db.set(key, b"value", Expiry::At(deadline));
    drop(db);
    while Timestamp::now() <= deadline {
        std::thread::yield_now();
    }
    let mut db = open(&store);
    assert_eq!(db.len(), 1);
    assert!(db.read(key).is_none());
    assert_eq!(db.len(), 0);
}

#[test]
fn a_value_being_sent_never_changes() {
    let store = Store::new(1);
    let (key, old) = (key(&store, b"key"), vec![1; 20_000]);
    let mut db = open(&store);
    for change in [
        |db: &mut Db<'_>, key| db.set(key, &[2; 20_000], Expiry::Never),
        |db: &mut Db<'_>, key| db.write_at(key, 0, &[2]),
    ] {
        db.set(key, &old, Expiry::Never);
        let sending = db.get(key).and_then(Entry::large_value).cloned().unwrap();
        change(&mut db, key);
        assert_eq!(*sending, old);
        assert_eq!(db.get(key).unwrap().value()[0], 2);
    }
}
