//! We read what we write.

use std::io::{self, Write};

use rdma_kv_store::collections::Limits;
use rdma_kv_store::{DbIndex, Entry};

use super::{read, samples};
use crate::properties::{self, Contents, contents, spin, write};
use crate::{Reader, Writer, payload};

#[test]
fn a_file_reads_back_however_it_is_split() {
    let entries = samples();
    let (file, expected) = (write(&entries, true), contents(&entries));
    for piece in [1, 7, 4096, usize::MAX] {
        let again = properties::read(&file, piece, Limits::default(), true).unwrap();
        assert!(contents(&again) == expected, "in pieces of {piece}");
        for ((_, new), (_, old)) in again.iter().zip(&entries) {
            assert_eq!(new.encoding(), old.encoding());
            assert!(new.text().is_err() || new.size() == old.size(), "a string has spare room");
        }
    }
}

#[test]
fn a_payload_reads_back() {
    for (_, entry) in samples() {
        let (dumped, limits) = (payload::encode(&entry), Limits::default());
        let again = payload::decode(&dumped, entry.key(), entry.deadline(), &limits).unwrap();
        assert!(Contents::of(&again) == Contents::of(&entry));
    }
}

#[test]
fn a_string_outgrows_the_room_that_was_reserved() {
    let value = b"0123456789".repeat(7 << 20);
    let entries = [(DbIndex::default(), Entry::new(b"k", &value, None))];
    let again = properties::read(&write(&entries, false), 1_000_003, Limits::default(), false);
    let (_, entry) = again.unwrap().remove(0);
    assert!(entry.text().unwrap().bytes == value && entry.size() == entries[0].1.size());
}

#[test]
fn either_side_can_do_without_the_checksum() {
    let (mut summed, unsummed) = (write(&samples(), true), write(&samples(), false));
    assert!(unsummed.ends_with(&[255, 0, 0, 0, 0, 0, 0, 0, 0]) && read(&unsummed).is_ok());
    *summed.last_mut().unwrap() ^= 1;
    assert!(read(&summed).is_err());
    assert!(properties::read(&summed, 999, Limits::default(), false).is_ok());
}

#[test]
fn the_reader_stops_at_the_trailer() {
    let file = write(&[], true);
    let stream = [&file[..], b"PING"].concat();
    let mut rest = &stream[..];
    let mut reader = spin(Reader::new(&mut rest, Limits::default(), true)).unwrap();
    assert!(spin(reader.next()).unwrap().is_none() && spin(reader.next()).unwrap().is_none());
    assert_eq!(reader.position(), file.len() as u64);
    assert_eq!(rest, b"PING");
}

#[test]
fn auxiliary_fields_are_kept_within_bounds() {
    let names = Vec::from_iter((0..100).map(|it| it.to_string()));
    let mut aux = vec![("id", "old".into()), ("long", "x".repeat((1 << 20) + 1))];
    aux.extend(names.iter().map(|name| (&name[..], name.clone())));
    aux.push(("id", "new".into()));
    let file =
        Writer::new(Vec::new(), crate::Version::Common, &aux, true).unwrap().finish().unwrap();
    let reader = spin(Reader::new(&file[..], Limits::default(), true)).unwrap();
    let found = ["id", "0", "99", "long", "none"].map(|name| reader.aux(name));
    assert_eq!(found, [Some(&b"new"[..]), Some(b"0"), None, None, None]);
}

#[test]
fn a_long_string_is_written_from_where_it_is() {
    struct Addresses(Vec<*const [u8]>);

    impl Write for Addresses {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.push(bytes);
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    let entry = Entry::new(b"k", &[0; 1024], None);
    let mut writer = Writer::new(Addresses(Vec::new()), crate::Version::Common, &[], true).unwrap();
    writer.entry(DbIndex::default(), &entry).unwrap();
    let (Addresses(writes), value) = (writer.finish().unwrap(), entry.text().unwrap().bytes);
    assert!(writes.into_iter().any(|write| std::ptr::eq(write, value)));
}

#[test]
fn a_full_output_is_an_error() {
    let (entries, mut room) = (samples(), vec![0; 100_000]);
    let mut writer = Writer::new(&mut room[..], crate::Version::Common, &[], true).unwrap();
    let outcome = entries.iter().try_for_each(|(database, entry)| writer.entry(*database, entry));
    assert_eq!(outcome.unwrap_err().kind(), io::ErrorKind::WriteZero);
}
