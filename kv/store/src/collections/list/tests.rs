use super::*;

fn check_chunks(list: &List, limits: &Limits, seed: u64) {
    let (capacity, packs) = (Capacity::new(limits), Vec::from_iter(list.packs(0)));
    for pack in &packs {
        assert!(pack.len() > 0 || list.encoding() == "listpack", "seed {seed}: an empty chunk");
        assert!(
            pack.len() == 1 || capacity.holds(pack.len(), pack.end()),
            "seed {seed}: an overfull chunk"
        );
    }
    for pair in packs.windows(2) {
        let joinable = capacity.holds(pair[0].len() + pair[1].len(), pair[0].end() + pair[1].end());
        assert!(!joinable, "seed {seed}: two chunks would fit into one");
    }
    let overhead = list.heap_size().checked_sub(packs.iter().map(|pack| pack.heap_size()).sum());
    let allowance = 512 + 5 * size_of::<Pack>() * packs.len();
    assert!(overhead.is_some_and(|it| it <= allowance), "seed {seed}: an overhead of {overhead:?}");
}

#[test]
fn agrees_with_a_vector() {
    let mut conversions = [0; 2];
    for seed in 0..48 {
        let mut random = fastrand::Rng::with_seed(seed);
        let limits = Limits { list: [-1, -2, 0, 1, 3, 8][seed as usize % 6], ..Limits::default() };
        let (mut list, mut model) = (List::default(), Vec::<Vec<u8>>::new());
        for step in 0..600 {
            let clone = (step % 16 == 0).then(|| (list.clone(), model.clone()));
            let was_packed = list.encoding() == "listpack";
            let element =
                vec![random.u8(..2); random.choice([0, 1, 1, 1, 300, 300, 1500, 9000]).unwrap()];
            let end = random.choice([End::Left, End::Right]).unwrap();
            let index = random.usize(..=model.len());
            let range = index..random.usize(index..=model.len());
            assert!(list.range(range.clone()).eq(&model[range.clone()]), "seed {seed}");
            assert_eq!(list.get(index), model.get(index).map(Vec::as_slice), "seed {seed}");
            match random.u8(..40) {
                0 => {
                    list.remove(range.clone(), &limits);
                    model.drain(range);
                }
                1..4 => {
                    let most = random.choice([1, 2, 5, usize::MAX]).unwrap();
                    let mut copies =
                        Vec::from_iter((0..model.len()).filter(|&at| model[at] == element));
                    let spared = copies.len().saturating_sub(most);
                    copies.drain(if end == End::Left {
                        copies.len() - spared..copies.len()
                    } else {
                        0..spared
                    });
                    assert_eq!(
                        list.remove_equal(&element, end, most, &limits),
                        copies.len(),
                        "seed {seed}"
                    );
                    copies.into_iter().rev().for_each(|at| _ = model.remove(at));
                }
                4..10 if !model.is_empty() => {
                    list.remove_at(end, 1, &limits);
                    model.remove(if end == End::Left { 0 } else { model.len() - 1 });
                }
                10..18 if index < model.len() => {
                    list.set(index, &element, &limits);
                    model[index] = element;
                }
                18..28 => {
                    list.insert(index, &element, &limits);
                    model.insert(index, element);
                }
                _ => {
                    list.push(end, &element, &limits);
                    model.insert(if end == End::Left { 0 } else { model.len() }, element);
                }
            }
            assert!(
                list.len() == model.len() && list.iter_from(End::Left).eq(&model),
                "seed {seed}"
            );
            assert!(list.iter_from(End::Right).eq(model.iter().rev()), "seed {seed}");
            assert!(
                clone.is_none_or(|(list, model)| list.iter().eq(&model)),
                "seed {seed}: a clone has changed"
            );
            check_chunks(&list, &limits, seed);
            conversions[usize::from(was_packed)] +=
                usize::from(was_packed != (list.encoding() == "listpack"));
        }
    }
    assert!(conversions.iter().all(|&count| count > 10), "{conversions:?}");
}

#[test]
fn a_queue_at_the_limit_keeps_its_form() {
    let (mut list, limits) = (List::default(), Limits { list: 8, ..Limits::default() });
    let mut encodings = Vec::new();
    for len in [8, 9, 8, 5, 4] {
        (list.len()..len).for_each(|_| list.push(End::Right, b"x", &limits));
        list.remove_at(End::Left, list.len() - len, &limits);
        encodings.push(list.encoding());
    }
    assert_eq!(encodings, ["listpack", "quicklist", "quicklist", "quicklist", "listpack"]);
    assert_eq!(size_of::<List>(), size_of::<Pack>());
}
