use std::collections::BTreeSet;

use super::item::Item;
use super::*;
use crate::collections::PackLimit;

const SCORES: [f64; 8] = [f64::NEG_INFINITY, -1.5, -0.0, 0.0, 5e-324, 0.1, 1e300, f64::INFINITY];

/// The members in order.
type Model = Vec<(Vec<u8>, f64)>;

fn limits() -> Limits {
    Limits { sorted_set: PackLimit { entries: 12, value: 30 }, ..Limits::default() }
}

fn listed(model: &[(Vec<u8>, f64)]) -> impl DoubleEndedIterator<Item = Scored<'_>> {
    model.iter().map(|(member, score)| (member.as_slice(), *score))
}

/// Makes one random change to both, among members numbered below `variety`.
fn change(set: &mut SortedSet, model: &mut Model, variety: usize, random: &mut fastrand::Rng) {
    let number = random.usize(..variety);
    let width = if number == 7 { 31 } else { number * 11 % 31 };
    let member = format!("{number:width$}").into_bytes();
    let rank = model.iter().position(|it| it.0 == member);
    assert_eq!(set.rank(&member), rank.map(|rank| (rank, model[rank].1)));
    match random.u8(..20) {
        0 => {
            let start = random.usize(..=model.len());
            let ranks = start..model.len().min(start + random.usize(..5));
            set.remove_range(ranks.clone());
            model.drain(ranks);
        }
        1..5 => assert_eq!(set.remove(&member), rank.map(|rank| model.remove(rank)).is_some()),
        _ => {
            let score = random.choice(SCORES).filter(|_| random.bool()).unwrap_or(random.f64());
            let is_new = rank.map(|rank| model.remove(rank)).is_none();
            assert_eq!(set.insert(&member, score, &limits()), is_new);
            let at = model.partition_point(|it| (it.1, &it.0) < (score, &member));
            model.insert(at, (member, score));
        }
    }
}

fn compare(set: &SortedSet, model: &Model, random: &mut fastrand::Rng) {
    assert!(set.len() == model.len() && set.iter().eq(listed(model)));
    assert!(listed(model).all(|(member, score)| set.score(member) == Some(score)));
    assert!(set.heap_size() >= model.iter().map(|it| it.0.len()).sum());

    let start = random.usize(..=model.len());
    let ranks = start..random.usize(start..=model.len());
    assert!(set.range(ranks.clone(), Order::Ascending).eq(listed(&model[ranks.clone()])));
    assert!(set.range(ranks.clone(), Order::Descending).eq(listed(&model[ranks]).rev()));
    for score in SCORES {
        let below = model.partition_point(|it| it.1 < score);
        assert_eq!(set.partition_point(|it| it.1 < score), below);
    }
    let drawn = set.random().map(|drawn| listed(model).any(|it| it == drawn));
    assert_eq!(drawn, (!model.is_empty()).then_some(true));

    let (mut seen, mut cursor) = (BTreeSet::new(), 0);
    while let next @ 1.. = set.scan(cursor, 10, |it| _ = seen.insert(it.0)) {
        cursor = next;
    }
    assert_eq!(seen, listed(model).map(|it| it.0).collect());
}

#[test]
fn agrees_with_a_vector_in_either_form() {
    let mut encodings = BTreeSet::new();
    for seed in 1..60 {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut set, mut model) = (SortedSet::default(), Model::new());
        for _ in 0..200 {
            let before = (set.clone(), model.clone());
            change(&mut set, &mut model, seed as usize, &mut random);
            compare(&set, &model, &mut random);
            assert!(before.0.iter().eq(listed(&before.1)), "a clone has changed");

            let fits = model.len() <= 12 && model.iter().all(|it| it.0.len() <= 30);
            let rebuilt = SortedSet::of_sorted(&Vec::from_iter(set.iter()), &limits());
            assert!(rebuilt.iter().eq(listed(&model)) && rebuilt.is_compact() == fits);
            if before.0.is_compact() {
                assert_eq!(set.is_compact(), fits);
            }
            encodings.insert(set.encoding());
        }
    }
    assert_eq!(encodings.len(), 2);
}

#[test]
fn agrees_with_a_vector_when_the_tree_is_deep() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut set, mut model) = (SortedSet::default(), Model::new());
    for _ in 0..20 {
        (0..1000).for_each(|_| change(&mut set, &mut model, 5000, &mut random));
        compare(&set, &model, &mut random);
    }
    assert!(model.len() > 2000, "two levels could have held them");
    let full = set.heap_size();
    set.remove_range(5..model.len() - 5);
    model.drain(5..model.len() - 5);
    compare(&set, &model, &mut random);
    assert!(set.heap_size() < full / 4);
}

#[test]
fn is_small() {
    assert_eq!([size_of::<SortedSet>(), size_of::<Item>()], [32; 2]);
}
