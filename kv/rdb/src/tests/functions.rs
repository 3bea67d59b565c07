//! Libraries of functions, and the other records that belong to no key.

use std::sync::Arc;

use rdma_kv_store::collections::Limits;
use rdma_kv_store::{DbIndex, Entry};

use super::{file, read, string};
use crate::format::{checksum, code};
use crate::functions::{Refusal, decode, encode};
use crate::properties::spin;
use crate::{Reader, Version, Writer};

fn sources() -> Vec<Arc<[u8]>> {
    [&b""[..], b"#!lua name=a\n\0\xff", &[b'x'; 70_000]].map(Arc::from).into()
}

/// Puts a sound trailer after `body`.
fn payload(body: &[u8], version: u16) -> Vec<u8> {
    let summed = [body, &version.to_le_bytes()].concat();
    [&summed[..], &checksum(&summed).to_le_bytes()].concat()
}

#[test]
fn a_file_keeps_libraries_beside_its_keys() {
    let mut writer = Writer::new(Vec::new(), Version::Common, &[], true).unwrap();
    sources().iter().for_each(|source| writer.library(source).unwrap());
    writer.entry(DbIndex::default(), &Entry::new(b"k", b"v", None)).unwrap();
    let file = writer.finish().unwrap();

    let mut reader = spin(Reader::new(&file[..], Limits::default(), true)).unwrap();
    assert_eq!(spin(reader.next()).unwrap().unwrap().1.key(), b"k");
    assert!(spin(reader.next()).unwrap().is_none());
    assert_eq!(reader.take_libraries(), sources());
}

#[test]
fn a_payload_keeps_libraries() {
    assert_eq!(decode(&encode(sources().iter().map(|it| &**it))), Ok(sources()));
    assert_eq!(decode(&encode([])), Ok(Vec::new()));
}

#[test]
fn each_fault_of_a_payload_has_its_reason() {
    let mut flipped = encode([&b"source"[..]]);
    flipped[3] ^= 1;
    for (bytes, reason) in [
        (Vec::new(), Refusal::Trailer),
        (flipped, Refusal::Trailer),
        (payload(b"", 81), Refusal::Trailer),
        (payload(b"\x00\x01v", 11), Refusal::Foreign),
        (payload(b"\xf5", 11), Refusal::Damaged),
        (payload(b"\xf5\x81\x7f\xff\xff\xff\xff\xff\xff\xffx", 80), Refusal::Damaged),
    ] {
        assert_eq!(decode(&bytes), Err(reason));
    }
}

#[test]
fn a_slot_import_is_skipped() {
    let import = |ranges: &[u8]| {
        let key = b"\x00\x01k\x01v";
        read(&file(&[&[code::SLOT_IMPORT][..], &string(&[b'j'; 40]), ranges, key].concat()))
    };
    let keys = import(b"\x02\x00\x05\x41\x00\x7f\xff").unwrap();
    assert_eq!(Vec::from_iter(keys.iter().map(|(_, entry)| entry.key())), [b"k"]);
    assert!(import(b"\x81\xff\xff\xff\xff\xff\xff\xff\xff").is_err());
}
