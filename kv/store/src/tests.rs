//! The store against a model, through growth, shrinking and expiry.

use std::collections::{HashMap, HashSet};
use std::sync::LazyLock;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// Later than any run of the tests, so that only an explicit sweep expires anything.
pub(super) const FUTURE: i64 = 1 << 50;

/// A key that is forced into stripe 0, so that a few thousand make one table grow many times.
pub(super) fn crowded_keys(count: usize) -> Vec<Vec<u8>> {
    let name = |n: u32| format!("{n:0width$}", width = if n.is_multiple_of(16) { 300 } else { 1 });
    let names = (0..).map(|n| name(n).into_bytes());
    names.filter(|name| KeyHash::of(name).stripe() == 0).take(count).collect()
}

pub(super) static TUNING: LazyLock<Tuning> = LazyLock::new(Tuning::default);

pub(super) struct Nobody;

impl Audience for Nobody {
    fn announce(&self, _: &[u8], _: &[u8]) {}
}

fn store() -> Store {
    Store::new(1, false, Arc::new(Nobody))
}

pub(super) fn open(store: &Store) -> Db<'_> {
    let mut db = store.open(&TUNING, DbIndex::default());
    db.lock(&StripeSet::ALL).unwrap();
    db
}

pub(super) fn sweep(store: &Store, now: Timestamp) {
    while store.sweep_step(&TUNING, 0, now, &mut 3).unwrap() < now {}
}

fn write_at(db: &mut Db<'_>, key: Key<'_>, offset: usize, bytes: &[u8]) {
    let write = |text: &mut [u8]| {
        text[offset..][..bytes.len()].copy_from_slice(bytes);
        true
    };
    db.edit_text(key, offset + bytes.len(), write).unwrap();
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
        let store = store();
        let names = crowded_keys(KEYS);
        let key = |k: usize| Key::new(&names[k]);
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
                    write_at(&mut open(&store), key(k), offset, &vec![fill; len]);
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
            let found = open(&store).get(key(k)).map(|e| (e.text().unwrap().bytes.to_vec(), e.deadline()));
            assert_eq!(found.as_ref(), model.get(&k));
        }
        let usage = store.census().databases[0];
        let volatile = model.values().filter(|(_, deadline)| deadline.is_some()).count();
        assert_eq!((usage.keys, usage.volatile), (model.len(), volatile));
    }
}

#[test]
fn a_table_keeps_its_keys_while_it_grows_and_gives_its_memory_back() {
    let store = store();
    let names = crowded_keys(3000);
    for (name, at) in names.iter().zip(FUTURE..) {
        open(&store).set(Key::new(name), name, Expiry::At(Timestamp(at)));
    }
    for gone in (0..=names.len()).step_by(250) {
        sweep(&store, Timestamp(FUTURE + gone as i64));
        let mut db = open(&store);
        for (index, name) in names.iter().enumerate() {
            let expected = (index >= gone).then_some(&name[..]);
            assert_eq!(db.get(Key::new(name)).map(|it| it.text().unwrap().bytes), expected);
        }
    }
    let census = store.census();
    assert_eq!(census.counters.expired, 3000);
    assert!((256..600).contains(&census.databases[0].bytes), "two buckets remain");
    open(&store).flush(&[DbIndex::default()]);
    assert_eq!(store.settle_memory(), self::store().settle_memory());
}

#[test]
fn a_lookup_removes_an_expired_key() {
    let store = store();
    let key = Key::new(b"key");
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
    let store = store();
    let (key, old) = (Key::new(b"key"), vec![1; 20_000]);
    let mut db = open(&store);
    for change in [
        |db: &mut Db<'_>, key| _ = db.set(key, &[2; 20_000], Expiry::Never),
        |db: &mut Db<'_>, key| write_at(db, key, 0, &[2]),
    ] {
        db.set(key, &old, Expiry::Never);
        let sending = db.read_text(key).unwrap().unwrap().blob.unwrap().clone();
        change(&mut db, key);
        assert_eq!(*sending, old);
        assert_eq!(db.get(key).unwrap().text().unwrap().bytes[0], 2);
    }
}

#[test]
fn a_scan_misses_no_key_while_the_table_grows_and_shrinks() {
    let (store, names) = (store(), crowded_keys(2200));
    let (stayers, others) = names.split_at(200);
    let (mut db, mut random) = (open(&store), fastrand::Rng::with_seed(1));
    stayers.iter().for_each(|name| _ = db.set(Key::new(name), b"", Expiry::Never));
    for _ in 0..10 {
        let (mut cursor, mut seen) = (0, HashSet::new());
        loop {
            let (present, absent) = others.split_at(random.choice([0, 0, 300, 2000]).unwrap());
            present.iter().for_each(|name| _ = db.set(Key::new(name), b"", Expiry::Never));
            absent.iter().for_each(|name| _ = db.remove(Key::new(name)));
            cursor = db.scan(cursor, 30, |entry| _ = seen.insert(entry.key().to_vec()));
            if cursor == 0 {
                break;
            }
        }
        assert!(stayers.iter().all(|name| seen.contains(name)));
    }
}

#[test]
fn a_snapshot_holds_one_instant_whatever_follows() {
    let (store, names) = (store(), crowded_keys(1500));
    let contents = |entries: &mut dyn Iterator<Item = (DbIndex, Entry)>| {
        let mut all = Vec::from_iter(
            entries.map(|(db, it)| (db, it.key().to_vec(), it.text().unwrap().bytes.to_vec())),
        );
        all.sort();
        all
    };
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut disturb = || {
            let (mut db, [a, b]) = (open(&store), [0, 1].map(|index| DbIndex::new(index).unwrap()));
            db.index = random.choice([a, b]).unwrap();
            let (value, some) =
                (random.u64(..).to_string(), &names[random.choice([0, 0, 700, 1490]).unwrap()..]);
            match random.u8(..30) {
                0 => db.flush(&[db.index]),
                1 => db.swap(a, b),
                2..16 => some
                    .iter()
                    .for_each(|name| _ = db.set(Key::new(name), value.as_bytes(), Expiry::Never)),
                _ => some.iter().skip(100).for_each(|name| _ = db.remove(Key::new(name))),
            }
        };
        (0..3).for_each(|_| disturb());
        let expected = contents(&mut store.snapshot(|| ()).0);
        assert_eq!(
            expected.len(),
            store.census().databases.iter().map(|it| it.keys).sum::<usize>()
        );

        let snapshot = store.snapshot(|| ()).0.enumerate();
        let mut disturbed = snapshot
            .inspect(|(n, _)| (n % 60 == 0).then(&mut disturb).unwrap_or(()))
            .map(|it| it.1);
        assert!(contents(&mut disturbed) == expected, "seed {seed}");
    }
}

#[test]
fn a_loader_refuses_a_key_that_comes_twice_however_near_the_end() {
    for after in 0..20 {
        let mut loader = store().loader(&Tuning::default());
        let keys = [0, 1, 0].into_iter().chain(2..2 + after);
        let loaded = keys
            .map(|n| Entry::new(format!("k\n{n}").as_bytes(), b"v", None))
            .try_for_each(|entry| loader.insert(DbIndex::default(), entry))
            .and_then(|()| loader.finish());
        assert_eq!(loaded.err().unwrap().to_string(), r#"the key "k\n0" comes twice"#);
    }
}

/// A hash in stripe 0, whose field `n` has the deadline that `deadline` gives for `n`.
fn timed_hash(db: &mut Db<'_>, key: &[u8], fields: i64, deadline: impl Fn(i64) -> Expiry) {
    let fill = |hash: &mut collections::hash::Editor<'_>| {
        (0..fields).for_each(|n| _ = hash.set(&n.to_be_bytes(), b"v", deadline(n)));
    };
    db.edit_hash(Key::new(key), fill).unwrap();
}

#[test]
fn fields_are_swept_in_bounded_steps_and_the_key_goes_with_the_last() {
    let (store, names) = (store(), crowded_keys(100));
    let at = |n| Expiry::At(Timestamp(FUTURE + n));
    timed_hash(&mut open(&store), &names[0], 3000, |_| at(0));
    timed_hash(&mut open(&store), &names[1], 2, |n| if n == 0 { Expiry::Never } else { at(5) });
    names[2..].iter().for_each(|name| timed_hash(&mut open(&store), name, 10, at));
    let totals = || {
        let Census { databases: [usage, ..], counters } = store.census();
        (usage.keys, usage.volatile_hashes, counters.expired_fields)
    };
    sweep(&store, Timestamp(FUTURE));
    assert_eq!(totals(), (100, 100, 0));

    store.sweep_step(&TUNING, 0, Timestamp(FUTURE + 1), &mut 200).unwrap();
    assert!((50..=200).contains(&totals().2), "{:?}", totals());
    sweep(&store, Timestamp(FUTURE + 1));
    assert_eq!(totals(), (99, 99, 3000 + 98));
    sweep(&store, Timestamp(FUTURE + 10));
    assert_eq!(totals(), (1, 0, 3000 + 980 + 1));
    assert_eq!(store.census().counters.expired, 0);

    open(&store).flush(&[DbIndex::default()]);
    assert_eq!(store.settle_memory(), self::store().settle_memory());
}

#[test]
fn an_expired_field_is_hidden_from_all_but_the_primary() {
    let (store, key) = (store(), Key::new(b"key"));
    let mut db = open(&store);
    db.replays = true;
    timed_hash(&mut db, key.bytes, 3, |n| Expiry::At(Timestamp(n * FUTURE)));
    assert_eq!(db.read_hash(key).unwrap().unwrap().len(), 3);
    db.replays = false;
    assert_eq!(db.read_hash(key).unwrap().unwrap().len(), 2);

    let field = 0_i64.to_be_bytes();
    assert!(!db.edit_hash(key, |hash| hash.remove(&field)).unwrap());
    assert!(db.edit_hash(key, |hash| hash.set(&field, b"w", Expiry::Keep)).unwrap());
    assert_eq!(db.read_hash(key).unwrap().unwrap().deadline(&field), Some(None));
    drop(db);
    assert_eq!(store.census().counters.expired_fields, 1);
}
