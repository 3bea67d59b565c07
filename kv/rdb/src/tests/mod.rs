mod damage;
mod encodings;
mod functions;
mod round_trips;
mod streams;
mod valkey;

use std::io;

use rdma_kv_store::collections::{End, Hash, Limits, List, Set, SortedSet};
use rdma_kv_store::{DbIndex, Entry, Timestamp};

use super::format::{checksum, code};
use super::properties::{self, Contents};

const FUTURE: Timestamp = Timestamp(1 << 50);

fn read(file: &[u8]) -> io::Result<Vec<(DbIndex, Entry)>> {
    properties::read(file, usize::MAX, Limits::default(), true)
}

/// Puts a header and a trailer around `records`.
fn file(records: &[u8]) -> Vec<u8> {
    let bytes = [b"REDIS0009", records, &[code::END]].concat();
    [&bytes[..], &checksum(&bytes).to_le_bytes()].concat()
}

/// A file in which the key `k` has this value.
fn file_with(code: u8, value: &[u8]) -> Vec<u8> {
    file(&[&[code, 1, b'k'], value].concat())
}

fn string(bytes: &[u8]) -> Vec<u8> {
    match u32::try_from(bytes.len()).unwrap() {
        len @ ..64 => [&[len as u8], bytes].concat(),
        len => [&[0x80][..], &len.to_be_bytes(), bytes].concat(),
    }
}

/// Of elements that are already encoded.
fn ziplist(elements: &[&[u8]]) -> Vec<u8> {
    let (mut body, mut last, mut previous) = (Vec::new(), 0, 0_u32);
    for element in elements {
        last = body.len();
        match previous {
            ..254 => body.push(previous as u8),
            _ => body.extend([254].into_iter().chain(previous.to_le_bytes())),
        }
        body.extend_from_slice(element);
        previous = (body.len() - last) as u32;
    }
    let [size, last] = [body.len() + 11, last + 10].map(|it| (it as u32).to_le_bytes());
    string(&[&size[..], &last, &(elements.len() as u16).to_le_bytes(), &body, &[255]].concat())
}

/// Of elements that are already encoded, with their sizes.
fn listpack(count: u16, body: &[u8]) -> Vec<u8> {
    let size = (body.len() as u32 + 7).to_le_bytes();
    string(&[&size[..], &count.to_le_bytes(), body, &[255]].concat())
}

/// Keys of every type, whose elements lie on both sides of each limit of an encoding.
fn samples() -> Vec<(DbIndex, Entry)> {
    let mut random = fastrand::Rng::with_seed(1);
    let edges = [4, 7, 12, 15, 23, 31].into_iter().map(|bits| 1_i64 << bits);
    let numbers = edges.flat_map(|edge| [edge - 1, edge, -edge, -edge - 1]);
    let numbers = numbers.chain([0, i64::MIN, i64::MAX]).map(|it| it.to_string().into_bytes());
    let numbers = Vec::from_iter(numbers);
    let words = [&b""[..], b"007", b"-0", b"1.5", b"\0\xff\r\n", &[b'a'; 63], &[b'b'; 64]];
    let short = Vec::from_iter(words.map(Vec::from).into_iter().chain(numbers.clone()));
    let mut long = Vec::new();
    for len in [125, 126, 255, 256, 4095, 4096, 16_377, 16_378, 16_379, 16_383, 16_384, 70_000] {
        long.push(Vec::from_iter((0..len).map(|_| random.u8(..))));
        long.push(Vec::from_iter((0..len).map(|at| b"pattern"[at % 7])));
    }
    let many = Vec::from_iter((0..3000).map(|it| format!("element {it}").into_bytes()));

    let (mut entries, limits) = (Vec::new(), &Limits::default());
    for (at, value) in short.iter().chain(&long).enumerate() {
        entries.push(Entry::new(format!("s{at}").as_bytes(), value, None));
        entries.push(Entry::new(value, b"as a key", Some(FUTURE)));
    }
    let groups = [&numbers[..12], &numbers[..20], &numbers, &short, &long, &many];
    for (at, group) in groups.into_iter().enumerate() {
        let (mut hash, mut list) = (Hash::default(), List::default());
        let (mut set, mut sorted) = (Set::default(), SortedSet::default());
        let scores = [0.0, 0.1, -7.0, 1e300, 5e-324, 4e15, f64::INFINITY, f64::NEG_INFINITY];
        for ((element, value), score) in
            group.iter().zip(group.iter().rev()).zip(scores.into_iter().cycle())
        {
            hash.insert(element, value, limits);
            list.push(End::Right, element, limits);
            set.insert(element, limits);
            sorted.insert(element, score, limits);
        }
        let key = |kind| format!("{kind} {at}").into_bytes();
        let deadline = (at % 2 == 0).then_some(FUTURE);
        let mut timed = hash.clone();
        for (field, n) in group.iter().step_by(2).zip(0..) {
            timed
                .set_deadline(field, Some(Timestamp(if n == 1 { i64::MAX } else { FUTURE.0 + n })));
        }
        entries.extend(Entry::of_collection(&key("timed hash"), timed, deadline));
        entries.extend(Entry::of_collection(&key("hash"), hash, deadline));
        entries.extend(Entry::of_collection(&key("list"), list, deadline));
        entries.extend(Entry::of_collection(&key("set"), set, deadline));
        entries.extend(Entry::of_collection(&key("zset"), sorted, deadline));
    }
    let mut database = || DbIndex::new([0, 0, 1, 15][random.usize(..4)]).unwrap();
    entries.into_iter().map(|entry| (database(), entry)).collect()
}

/// The items of a file's only key, as text.
fn items(file: &[u8]) -> String {
    let [(_, entry)] = &read(file).unwrap()[..] else { panic!("there is not one key") };
    let items = Contents::of(entry).items.concat();
    Vec::from_iter(items.iter().map(|it| it.escape_ascii().to_string())).join(" ")
}
