//! Input that is refused.

use std::io;

use futures::io::{AllowStdIo, BufReader};
use rdma_kv_store::collections::Limits;

use super::encodings::examples;
use super::{file, file_with, listpack, read, string, ziplist};
use crate::Reader;
use crate::format::code::*;
use crate::properties::{check_rdb, spin};

#[track_caller]
fn refusal(file: &[u8]) -> String {
    let error = read(file).err().expect("the file is refused");
    assert_eq!(error.kind(), io::ErrorKind::InvalidData);
    error.to_string()
}

#[test]
fn a_refusal_names_its_reason_key_and_offset() {
    assert_eq!(
        refusal(&file(b"\x07\x03a\n\xff")),
        r#"this server does not support modules (key "a\n\xff", offset 14)"#
    );
    assert_eq!(
        refusal(&file(b"\x00\x01k\x00\xfe\x10")),
        "database 16 is beyond the 16 that this server has (offset 15)"
    );
    assert!(refusal(&file(&[&[7], &string(&[0; 9999])[..]].concat())).len() < 500);
}

#[test]
fn each_fault_has_its_reason() {
    const HUGE: &[u8] = b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff";
    let late_duplicate = (0..600_u16).chain([0]).flat_map(|it| string(&it.to_be_bytes()));
    let cases = [
        (b"*3\r\n$3\r\nSET\r\n".to_vec(), "no RDB header"),
        (b"REDIS0080\xff".to_vec(), "no RDB header"),
        (b"VALKEY011\xff".to_vec(), "no RDB header"),
        (b"REDIS0012\xff".to_vec(), "version 12 is not"),
        (b"VALKEY081\xff".to_vec(), "version 81 is not"),
        (b"REDIS0011\xff12345678".to_vec(), "checksum is wrong"),
        (file(&[246]), "support the functions of Redis 7.0's release candidates"),
        (file(&[247]), "support modules"),
        (file(&[100]), "type 100 is unknown"),
        (file_with(7, b""), "support modules"),
        (file_with(HASH_DEADLINES, b"\x01\x01a\x00\0\0\0\0\0\0\0\x80"), "a field's deadline"),
        (file_with(HASH_DEADLINES, b"\x02\x01a\x00\0\0\0\0\0\0\0\0\x01a\x00"), "occurs twice"),
        (file_with(HASH_ZIPMAP, &string(b"\xff")), "a zipmap"),
        (file_with(HASH_ZIPMAP, &string(b"\x02\x01a\x00\x00\xff")), "a zipmap"),
        (file_with(HASH_ZIPMAP, &string(b"\x01\x01a\x00\x01\xff")), "a zipmap"),
        (file_with(HASH_ZIPMAP, &string(b"\x01\xfe\xff\xff\xff\xffa\x00\x00\xff")), "a zipmap"),
        (file_with(HASH_ZIPMAP, &string(b"\x02\x01a\x00\x00\x01a\x00\x00\xff")), "occurs twice"),
        (file_with(SORTED_SET_TEXT, b"\x01\x01a\x01?"), "not a number"),
        (file_with(SORTED_SET_TEXT, b"\x01\x01a\x030x1"), "not a number"),
        (file_with(STRING, HUGE), "ends too soon"),
        (file_with(STRING, b"\xc4"), "a length is"),
        (file_with(LIST, HUGE), "a length is"),
        (file_with(STRING, &[b"\xc3\x02", HUGE, b"\x00a"].concat()), "compressed string"),
        (file_with(STRING, b"\xc3\x04\x04\x00a\x20\x01"), "compressed string"),
        (file_with(STRING, b"\xc3\x02\x02\x01a"), "compressed string"),
        (file_with(SET, b"\x02\x011\xc0\x01"), "occurs twice"),
        (file_with(SET, &Vec::from_iter([0x42, 0x59].into_iter().chain(late_duplicate))), "twice"),
        (file_with(HASH, b"\x02\x01a\x00\x01a\x00"), "occurs twice"),
        (file_with(SORTED_SET_TEXT, b"\x02\x01a\xfe\x01a\xff"), "occurs twice"),
        (file_with(SORTED_SET_TEXT, b"\x01\x01a\xfd"), "not a number"),
        (file_with(SORTED_SET, b"\x01\x01a\0\0\0\0\0\0\xf8\x7f"), "not a number"),
        (file_with(SORTED_SET_ZIPLIST, &ziplist(&[b"\xf1", b"\x03nan"])), "not a number"),
        (file_with(HASH_ZIPLIST, &ziplist(&[b"\xf1"])), "the last pair"),
        (file_with(LIST_ZIPLIST, &ziplist(&[b"\x05ab"])), "a ziplist"),
        (file_with(SET_LISTPACK, &listpack(2, b"\x01\x01")), "a listpack"),
        (file_with(SET_LISTPACK, &listpack(1, b"\x01\x02")), "a listpack"),
        (file_with(INTSET, &string(b"\x02\0\0\0\x02\0\0\0\x02\0\x01\0")), "an intset"),
        (file_with(INTSET, &string(b"\0\0\0\0\xff\xff\xff\xff")), "an intset"),
        (file_with(LIST_NODES, b"\x01\x03\x00"), "a list's node"),
    ];
    for (file, reason) in cases {
        let message = refusal(&file);
        assert!(message.contains(reason), "{}: {message}", file.escape_ascii());
    }
}

#[test]
fn no_cut_and_no_flipped_bit_goes_unnoticed() {
    for (file, _) in examples() {
        for at in 0..file.len() {
            assert!(refusal(&file[..at]).starts_with("the data ends too soon"));
        }
        // A flip in the header can name a version that has no checksum.
        for bit in 8 * b"REDIS0009".len()..8 * file.len() {
            let mut flipped = file.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            refusal(&flipped);
        }
    }
}

#[test]
fn mutated_files_keep_the_properties() {
    let examples = examples();
    for seed in 0..30_000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut file = examples[random.usize(..examples.len())].0.clone();
        for _ in 0..random.u8(1..4) {
            let at = random.usize(9..file.len());
            match random.u8(..5) {
                0 => file.insert(at, random.u8(..)),
                1 => _ = file.remove(at),
                2 => file[at] ^= 1 << random.u8(..8),
                3 => file[at] = [0, 0x7f, 0x80, 0x81, 0xc3, 0xf0, 0xfe, 0xff][random.usize(..8)],
                _ => file[at] = random.u8(..),
            }
        }
        file.insert(0, random.u8(..));
        assert!(std::panic::catch_unwind(|| check_rdb(&file)).is_ok(), "seed {seed}");
    }
}

#[test]
fn an_error_of_the_input_is_passed_on() {
    let folder = AllowStdIo::new(std::fs::File::open(".").unwrap());
    let error = spin(Reader::new(BufReader::new(folder), Limits::default(), true)).err();
    assert_eq!(error.unwrap().kind(), io::ErrorKind::IsADirectory);
}
