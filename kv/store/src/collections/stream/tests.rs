use std::collections::BTreeMap;

use super::*;
use crate::Timestamp;
use crate::collections::Limits;

type Model = BTreeMap<Id, Vec<Vec<u8>>>;

fn contents<'a>(items: impl Iterator<Item = Item<'a>>) -> Vec<(Id, Vec<Vec<u8>>)> {
    let words = |item: Item<'a>| item.fields().flat_map(<[Word<'a>; 2]>::from);
    items
        .map(|it| (it.id, words(it).map(|word| word.with_bytes(<[u8]>::to_vec)).collect()))
        .collect()
}

fn check(log: &Log, model: &Model, [start, end]: [Id; 2], seed: u64) {
    let mut expected = Vec::from_iter(model.clone());
    assert_eq!(log.len(), model.len(), "seed {seed}");
    assert_eq!(contents(log.range(Id::MIN..=Id::MAX)), expected, "seed {seed}");
    expected.retain(|(id, _)| (start..=end).contains(id));
    assert_eq!(contents(log.range(start..=end)), expected, "seed {seed}");
    expected.reverse();
    assert_eq!(contents(log.range_back(start..=end)), expected, "seed {seed}");
    assert_eq!(log.get(start).is_some(), model.contains_key(&start), "seed {seed}");
    assert!(log.nodes().all(|node| node.len() > 0), "seed {seed}: an empty node");
}

fn random_word(random: &mut fastrand::Rng) -> Vec<u8> {
    let edges = [0, 31, 32, (1 << 62) - 1, 1 << 62, i64::MAX];
    match random.u8(..6) {
        0 => random.choice(edges).unwrap().to_string().into(),
        1 => (!random.choice(edges).unwrap()).to_string().into(),
        2 => random.choice(["", "-0", "007", "+1"]).unwrap().into(),
        3 => vec![b'x'; random.usize(..200)],
        _ => b"f".into(),
    }
}

#[test]
fn a_log_agrees_with_a_tree_and_leaves_its_clones_alone() {
    for seed in 0..12 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (stream_entries, stream_bytes) =
            [(100, 4096), (3, 0), (0, 90), (0, 0)][seed as usize % 4];
        let limits = Limits { stream_entries, stream_bytes, ..Limits::default() };
        let (mut stream, mut model) = (Stream::default(), Model::new());
        for _ in 0..25 {
            let (clone, cloned) = (stream.clone(), model.clone());
            let known = Vec::from_iter(model.keys().copied().chain([Id::MIN]));
            let log = stream.log_mut();
            for _ in 0..20 {
                let old = *random.choice(&known).unwrap();
                match random.u8(..50) {
                    0 => {
                        let kept = model.split_off(&old);
                        assert_eq!(log.trim(Trim::Exactly(Goal::MinId(old))), model.len());
                        model = kept;
                    }
                    1 => {
                        let len = model.len().saturating_sub(random.usize(..9));
                        let trim =
                            [Trim::Exactly(Goal::Len(len)), Trim::Roughly(Goal::Len(len), 6)];
                        (0..log.trim(random.choice(trim).unwrap()))
                            .for_each(|_| _ = model.pop_first());
                        assert!(model.len() >= len, "seed {seed}");
                    }
                    2..12 => assert_eq!(log.remove(old), model.remove(&old).is_some()),
                    _ => {
                        let step = random.choice([1, 300, 1 << 63, 1 << 64, 1 << 90]).unwrap();
                        let id = Id::from(u128::from(log.tally().last_id) + step);
                        let words = 2 * random.usize(1..3);
                        let fields = Vec::from_iter((0..words).map(|_| random_word(&mut random)));
                        log.push(id, fields.iter().map(Vec::as_slice), &limits).unwrap();
                        model.insert(id, fields);
                    }
                }
            }
            let range = [(); 2].map(|()| *random.choice(&known).unwrap());
            check(stream.log(), &model, range, seed);
            check(clone.log(), &cloned, range, seed);
        }
    }
}

#[test]
fn small_entries_take_a_few_bytes_each_and_give_them_back() {
    let (mut stream, limits) = (Stream::default(), Limits::default());
    for n in 0..20_000_u64 {
        let id = Id { millis: 1_700_000_000_000 + n / 500, sequence: n % 500 };
        let fields = [&b"temperature"[..], b"21.5", b"at", b"1700000000000"];
        stream.log_mut().push(id, fields.into_iter(), &limits).unwrap();
    }
    assert!((16..21).contains(&(stream.heap_size() / 20_000)), "{}", stream.heap_size());
    stream.log_mut().trim(Trim::Exactly(Goal::Len(1)));
    assert!(stream.heap_size() < 1000, "{}", stream.heap_size());
}

#[test]
fn a_group_and_its_consumers_list_the_same_entries() {
    let (mut random, mut model) = (fastrand::Rng::with_seed(1), BTreeMap::new());
    let mut stream = Stream::default();
    stream.add_group(b"g", Group::default());
    let bare = stream.heap_size();
    for step in 0..4000 {
        let (id, name) = (Id::from(random.u128(..600)), [random.u8(..5)]);
        let clone = (step % 100 == 0).then(|| (stream.clone(), model.clone()));
        stream.edit_group(b"g", |group, _| match random.u16(..300) {
            0 => {
                let before = model.len();
                model.retain(|_, owner| *owner != name);
                assert_eq!(group.dismiss(&name).unwrap_or(0), before - model.len());
            }
            1..80 => assert_eq!(group.acknowledge(id), model.remove(&id).is_some()),
            _ => {
                let (owner, _) = group.enrol(&name, Timestamp(0));
                group.deliver(id, Delivery { owner, time: Timestamp(0), count: 1 });
                model.insert(id, name);
            }
        });
        let Some((clone, model)) = clone else { continue };
        let group = clone.group(b"g").unwrap();
        let owners =
            group.pending(Id::MIN).map(|(id, it)| (id, [group.consumer(it.owner).name()[0]]));
        assert_eq!(BTreeMap::from_iter(owners), model);
        for consumer in group.consumers() {
            let own = model.iter().filter(|(_, owner)| *owner == consumer.name());
            assert!(consumer.pending(Id::MIN).eq(own.map(|(id, _)| *id)));
        }
    }
    assert!(stream.heap_size() > bare + model.len() * size_of::<(Id, Delivery, Id)>());
    stream.edit_group(b"g", |group, _| (0..5).for_each(|name| _ = group.dismiss(&[name])));
    assert!(stream.heap_size() <= bare + 128);
}
