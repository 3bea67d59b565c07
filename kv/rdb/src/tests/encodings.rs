//! Encodings that Valkey 9 does not write, or writes only in a cluster.

use rdma_kv_store::Timestamp;
use rdma_kv_store::collections::{Hash, Limits};

use super::{file, file_with, items, listpack, read, string, ziplist};
use crate::format::code::*;
use crate::payload;

fn timed_hash() -> Vec<u8> {
    let [none, first, last] = [-1, 0, i64::MAX].map(i64::to_le_bytes);
    [&b"\x03\x01a\x011"[..], &none, b"\x01b\x012", &first, b"\x01c\x013", &last].concat()
}

/// A short value in each encoding, with its items.
pub(super) fn examples() -> Vec<(Vec<u8>, &'static str)> {
    let pairs = ziplist(&[b"\x01a", b"\x031.5", b"\x01b", b"\xf3"]);
    let packed_pairs = listpack(4, b"\x81a\x02\x84-inf\x05\x81b\x02\xdf\xff\x02");
    let numbers = ziplist(&[
        b"\xf1",
        b"\xfd",
        b"\xfe\x80",
        b"\xc0\x00\x80",
        b"\xf0\x00\x00\x80",
        b"\xd0\xff\xff\xff\x7f",
        b"\xe0\0\0\0\0\0\0\0\x80",
    ]);
    let examples = [
        (STRING, b"\xc1\x00\x80".to_vec(), "-32768"),
        (STRING, b"\x81\0\0\0\0\0\0\0\x02ab".to_vec(), "ab"),
        (STRING, b"\xc3\x08\x10\x01ab\xe0\x02\x01\x20\x03".to_vec(), "abababababababab"),
        (LIST, b"\x02\x01b\xc0\xff".to_vec(), "b -1"),
        (LIST_ZIPLIST, numbers, "0 12 -128 -32768 -8388608 2147483647 -9223372036854775808"),
        (LIST_ZIPLISTS, [&[3], &pairs[..], &ziplist(&[]), &pairs].concat(), "a 1.5 b 2 a 1.5 b 2"),
        (LIST_NODES, [b"\x02\x01\x01x\x02", &packed_pairs[..]].concat(), "x a -inf b -1"),
        (HASH, b"\x01\x01a\x00".to_vec(), "a "),
        (HASH_DEADLINES, timed_hash(), "a 1 b 2 c 3"),
        (HASH_ZIPMAP, string(b"\x02\x01a\x01\x021??\x00\x00\x00\xff"), "  a 1"),
        (HASH_ZIPLIST, pairs.clone(), "a 1.5 b 2"),
        (HASH_LISTPACK, packed_pairs.clone(), "a -inf b -1"),
        (SET, b"\x02\x01b\x01a".to_vec(), "a b"),
        (SET_LISTPACK, listpack(u16::MAX, b"\x7f\x01\xf2\x00\x00\x80\x04"), "-8388608 127"),
        (INTSET, string(b"\x02\0\0\0\x02\0\0\0\xff\xff\x05\x00"), "-1 5"),
        (SORTED_SET, b"\x01\x01a\0\0\0\0\0\0\xf0\x3f".to_vec(), "1e0 a"),
        (SORTED_SET_TEXT, b"\x03\x01a\xfe\x01b\xff\x01c\x032.5".to_vec(), "-inf b 2.5e0 c inf a"),
        (SORTED_SET_ZIPLIST, pairs, "1.5e0 a 2e0 b"),
        (SORTED_SET_LISTPACK, packed_pairs, "-inf a -1e0 b"),
    ];
    examples.map(|(code, value, items)| (file_with(code, &value), items)).into()
}

#[test]
fn every_encoding_is_read() {
    for (file, expected) in examples() {
        assert_eq!(items(&file), expected);
    }
}

#[test]
fn fields_keep_their_deadlines_even_if_those_have_passed() {
    let (_, entry) = read(&file_with(HASH_DEADLINES, &timed_hash())).unwrap().remove(0);
    let hash: &Hash = entry.collection().unwrap();
    let deadlines = [b"a", b"b", b"c"].map(|field| hash.deadline(field).map(|at| at.0));
    assert_eq!(deadlines, [None, Some(0), Some(i64::MAX)]);
}

#[test]
fn only_a_hash_with_deadlines_needs_valkeys_version() {
    let untimed = [&b"\x01\x01a\x011"[..], &[0xff; 8]].concat();
    for (value, code, version) in [(timed_hash(), HASH_DEADLINES, 80), (untimed, HASH, 11)] {
        let dumped = payload::encode(&read(&file_with(HASH_DEADLINES, &value)).unwrap()[0].1);
        assert_eq!((dumped[0], dumped[dumped.len() - 10]), (code, version));
        assert!(payload::decode(&dumped, b"k", None, &Limits::default()).is_ok());
    }
}

#[test]
fn a_zipmap_holds_long_strings_and_any_number_of_them() {
    let (field, value) = ("f".repeat(253), "v".repeat(254));
    let map = [b"\xfe\xfd", field.as_bytes(), b"\xfe\xfe\0\0\0\0", value.as_bytes(), b"\xff"];
    assert!(items(&file_with(HASH_ZIPMAP, &string(&map.concat()))) == format!("{field} {value}"));
}

#[test]
fn oddities_that_valkey_reads_are_read() {
    let scores = ziplist(&[b"\x01a", b"\x061.#INF", b"\x01b", b"\x01?", b"\x01c", b"\x052e1e+"]);
    let empty = string(b"\x0b\0\0\0\0\0\0\0\0\0\xff");
    for (code, value, expected) in [
        (SORTED_SET_ZIPLIST, scores, "0e0 b 1e0 a 2e1 c"),
        (SORTED_SET_TEXT, b"\x02\x01a\x05 -2e+\x01b\x04inf?".to_vec(), "-2e0 a inf b"),
        (LIST_ZIPLISTS, [&[2], &empty[..], &ziplist(&[b"\xbf\0\0\0\x01a"])].concat(), "a"),
        (HASH_ZIPMAP, string(b"\x01\x01a\x01\x001\xff?\xff"), "a 1"),
    ] {
        assert_eq!(items(&file_with(code, &value)), expected);
    }
}

#[test]
fn a_ziplist_holds_long_strings() {
    let (medium, long) = ("m".repeat(300), "l".repeat(20_000));
    let elements = [
        [b"\x41\x2c", medium.as_bytes()].concat(),
        [b"\x80\0\0\x4e\x20", long.as_bytes()].concat(),
    ];
    let list = ziplist(&[&elements[0], &elements[1], b"\xf2"]);
    assert!(items(&file_with(LIST_ZIPLIST, &list)) == format!("{medium} {long} 1"));
}

#[test]
fn a_ziplist_may_spend_five_bytes_on_a_small_size() {
    let list = string(b"\x13\0\0\0\x0c\0\0\0\x02\0\x00\xf2\xfe\x02\0\0\0\xf3\xff");
    assert_eq!(items(&file_with(LIST_ZIPLIST, &list)), "1 2");
}

#[test]
fn a_listpack_has_two_ways_to_write_some_sizes() {
    let text = "x".repeat(16_378);
    for size in [&b"\x7f\xff"[..], b"\x00\xff\xff"] {
        let body = [b"\xf0\xfa\x3f\0\0", text.as_bytes(), size, b"\x01\x01"].concat();
        assert!(items(&file_with(SET_LISTPACK, &listpack(2, &body))) == format!("1 {text}"));
    }
}

#[test]
fn hints_and_empty_collections_are_skipped() {
    let records: [&[u8]; _] = [
        &[DATABASE, 3, DATABASE_SIZES, 2, 1, SLOT_SIZES, 0x7f, 0xff, 2, 1],
        &[DEADLINE_SECONDS, 9, 0, 0, 0, IDLE_TIME, 0x41, 0, STRING, 1, b'a', 0],
        &[DEADLINE_MILLIS, 0, 0, 0, 0, 0, 0, 0, 0, FREQUENCY, 255, STRING, 1, b'b', 0],
        &[DEADLINE_SECONDS, 9, 0, 0, 0, SET, 1, b'c', 0],
        &[AUX, 1, b'n', 0xc0, 1, STRING, 1, b'd', 0],
    ];
    let entries = read(&file(&records.concat())).unwrap();
    let found = entries.iter().map(|(db, entry)| (db.get(), entry.key()[0], entry.deadline()));
    let expected =
        [(3, b'a', Some(Timestamp(9000))), (3, b'b', Some(Timestamp(1))), (3, b'd', None)];
    assert_eq!(Vec::from_iter(found), expected);
}

#[test]
fn an_early_version_has_no_checksum() {
    assert_eq!(items(b"REDIS0004\x00\x01k\x01v\xff"), "v");
}
