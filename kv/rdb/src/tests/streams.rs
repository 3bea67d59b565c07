//! Streams, in each of their encodings, sound and damaged.

use rdma_kv_store::collections::stream::{Cursor, Delivery, Group, Id, Word};
use rdma_kv_store::collections::{Limits, Stream};
use rdma_kv_store::{Collection, DbIndex, Entry, Timestamp};

use super::{file_with, read, string};
use crate::format::code::{STREAM_1, STREAM_2, STREAM_3};
use crate::packed::listpack::Packer;
use crate::properties::{check_rdb, contents, write};

/// `5-1` with the shared name, a deleted `5-2`, and `6-0` with a name of its own.
const NODE: &str = "2 1 1 f 0  2 0 0 a 4  3 0 1 b 4  0 1 -1 1 g 7 6";

fn id(millis: u8, sequence: u8) -> Vec<u8> {
    u128::from(Id { millis: millis.into(), sequence: sequence.into() }).to_be_bytes().into()
}

/// One node with the base `5-1`.
fn nodes(words: &str) -> Vec<u8> {
    let mut packer = Packer::default();
    packer.start();
    words.split_whitespace().for_each(|word| packer.push(Word::new(word.as_bytes())));
    [vec![1], string(&id(5, 1)), string(packer.finish())].concat()
}

/// A stream whose group has `pending`, and whose consumer owns `owned`.
fn value(code: u8, node: &str, pending: &[Vec<u8>], owned: &[Vec<u8>]) -> Vec<u8> {
    let since = |first: u8, bytes: &[u8]| if code >= first { bytes.to_vec() } else { Vec::new() };
    let time = |millis: i64| millis.to_le_bytes().to_vec();
    let mut parts = vec![nodes(node), vec![2, 6, 0], since(STREAM_2, &[5, 1, 5, 2, 3])];
    parts.extend([
        vec![1],
        string(b"g"),
        vec![5, 1],
        since(STREAM_2, &[1]),
        vec![pending.len() as u8],
    ]);
    parts.extend(pending.iter().flat_map(|id| [id.clone(), time(70), vec![4]]));
    parts.extend([vec![1], string(b"ann"), time(90), since(STREAM_3, &time(80))]);
    parts.extend([vec![owned.len() as u8], owned.concat()]);
    file_with(code, &parts.concat())
}

fn example(code: u8) -> Vec<u8> {
    value(code, NODE, &[id(5, 1)], &[id(5, 1)])
}

fn stream_in(file: &[u8]) -> Stream {
    read(file).unwrap()[0].1.collection::<Stream>().unwrap().clone()
}

#[test]
fn each_encoding_is_read() {
    for (code, added, active) in [(STREAM_1, 2, 90), (STREAM_2, 3, 90), (STREAM_3, 3, 80)] {
        let stream = stream_in(&example(code));
        let items = stream.log().range(Id::MIN..=Id::MAX);
        let items = Vec::from_iter(items.map(|it| (it.id.text().to_vec(), it.fields().collect())));
        let first = (b"5-1".to_vec(), vec![(Word::Text(b"f"), Word::Text(b"a"))]);
        assert_eq!(items, [first, (b"6-0".to_vec(), vec![(Word::Text(b"g"), Word::Integer(7))])]);
        assert_eq!(stream.log().tally().added, added);

        let group = stream.group(b"g").unwrap();
        let (owner, last_id) = (group.find(b"ann").unwrap(), Id { millis: 5, sequence: 1 });
        assert_eq!(group.cursor, Cursor { last_id, read: Some(1) });
        assert_eq!(
            group.delivery(last_id),
            Some(Delivery { owner, time: Timestamp(70), count: 4 })
        );
        assert_eq!(group.consumer(owner).active, Some(Timestamp(active)));
    }
}

#[test]
fn what_does_not_add_up_is_refused() {
    let nodes = [
        "2 1 1 f 0  2 0 0 a 4  3 0 1 b 4",
        "2 0 1 f 0  2 0 0 a 4  3 0 1 b 4",
        "2 0 1 f 0  2 0 1 a 4  2 0 1 b 4",
        "2 0 1 f 0  2 0 0 a 4  2 0 1 b 5",
        "2 0 1 f 0  2 0 0 a 4  2 0 1 b 4  extra",
        "2 0 1 f 1  2 0 0 a 4  2 0 1 b 4",
        "2 0 1 f 0  2 0 0 a 4  2 9 0 b 4",
        "1 0 1 f 0  2 0 0 a 4",
        "2 0 9223372036854775807 f 0",
        "2 0 1 f 0  0 0 0 9223372036854775807 a 4",
    ];
    let (one, other) = (&[id(5, 1)][..], &[id(6, 0)][..]);
    let twice = &[id(5, 1), id(5, 1)][..];
    let groups = [(one, &[][..]), (one, other), (twice, one), (one, twice)];
    let files = nodes.map(|node| value(STREAM_3, node, &[], &[])).into_iter();
    for file in files.chain(groups.map(|(pending, owned)| value(STREAM_3, NODE, pending, owned))) {
        let error = read(&file).err().unwrap_or_else(|| panic!("{}", file.escape_ascii()));
        assert!(error.to_string().contains("is damaged"), "{error}");
    }
}

#[test]
fn long_shared_names_are_not_multiplied() {
    let entries = String::from_iter((0..30_000).map(|n| format!(" 2 0 {n} v 4")));
    let node = nodes(&format!("30000 0 1 {} 0 {entries}", "f".repeat(100_000)));
    let len = [&[0x80][..], &30_000_u32.to_be_bytes()].concat();
    let file = file_with(STREAM_1, &[&node[..], &len, &[6, 0, 0]].concat());
    let stream = stream_in(&file);
    assert!(stream.log().node_count() > 1 && stream.heap_size() < 2 * file.len());
    assert_eq!(stream.log().range(Id::MIN..=Id::MAX).count(), 30_000);
}

#[test]
fn every_size_of_word_and_distance_of_id_comes_back() {
    let numbers = [7, 12, 15, 23, 31, 62].map(|bits| 1_i64 << bits);
    let numbers = numbers.into_iter().flat_map(|edge| [edge - 1, edge, -edge, -edge - 1]);
    let texts =
        [0, 63, 64, 125, 126, 4095, 4096, 16_378, 16_379, 70_000].map(|len| "x".repeat(len));
    let words = Vec::from_iter(numbers.map(|it| it.to_string()).chain(texts));
    let (mut stream, mut group) = (Stream::default(), Group::default());
    let (owner, _) = group.enrol(b"ann", Timestamp(1));
    for (word, n) in words.iter().cycle().zip(1..1000_u64) {
        let id = Id { millis: n << 54, sequence: n.wrapping_mul(0x9e37_79b9_7f4a_7c15) };
        let name = if n % 3 == 0 { word.as_bytes() } else { b"f" };
        stream.log_mut().push(id, [name, word.as_bytes()].into_iter(), &Limits::default()).unwrap();
        group.deliver(id, Delivery { owner, time: Timestamp(n.cast_signed()), count: n });
    }
    stream.add_group(b"g", group);
    let entries = [stream.clone(), Stream::default()]
        .map(|it| (DbIndex::default(), Entry::of_collection(b"k", it, None).unwrap()));
    let file = write(&entries, true);
    assert!(contents(&read(&file).unwrap()) == contents(&entries));
    let again = stream_in(&file);
    let [before, after] = [&stream, &again].map(|stream| {
        let items =
            stream.log().range(Id::MIN..=Id::MAX).map(|it| (it.id, Vec::from_iter(it.fields())));
        (Vec::from_iter(items), Vec::from_iter(stream.group(b"g").unwrap().pending(Id::MIN)))
    });
    assert!(before == after);
}

#[test]
fn mutated_streams_keep_the_properties() {
    let examples = [STREAM_1, STREAM_2, STREAM_3].map(example);
    for seed in 0..10_000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut file = random.choice(&examples).unwrap().clone();
        for _ in 0..random.u8(1..3) {
            let at = random.usize(12..file.len());
            file[at] = [random.u8(..), random.u8(..8), 0x81, 0xff][random.usize(..4)];
        }
        // Without the checksum, which would hide everything else.
        file.insert(0, random.u8(..32));
        assert!(std::panic::catch_unwind(|| check_rdb(&file)).is_ok(), "seed {seed}");
    }
}
