//! Puts numbers, strings and values into the output, and sums them.

use std::io::{self, Write};

use rdma_kv_store::collections::{Hash, List, Set, SortedSet};
use rdma_kv_store::{Collection, Entry, Kind};

use super::format::{Checksum, NO_DEADLINE, code, prefix};

/// A shorter string is copied next to its neighbours, which costs less than a write of its own.
const LONG_STRING: usize = 256;

/// The pieces of a collection are passed on once they add up to this.
const MAX_PENDING: usize = 16 << 10;

pub(super) struct Sink<W> {
    pub(super) out: W,
    checksum: Checksum,
    pending: Vec<u8>,
}

/// The code under which [`Sink::value`] writes a value.
pub(super) fn code_of(entry: &Entry) -> u8 {
    match entry.kind() {
        Kind::String => code::STRING,
        Kind::Hash if entry.first_field_deadline().is_some() => code::HASH_DEADLINES,
        Kind::Hash => code::HASH,
        Kind::List => code::LIST,
        Kind::Set => code::SET,
        Kind::SortedSet => code::SORTED_SET,
        Kind::Stream => code::STREAM_3,
    }
}

impl<W: Write> Sink<W> {
    pub(super) fn new(out: W, checksum: bool) -> Self {
        Self { out, checksum: Checksum::new(checksum), pending: Vec::new() }
    }

    /// Adds a few bytes as they are.
    #[inline]
    pub(super) fn put(&mut self, bytes: &[u8]) {
        self.pending.extend_from_slice(bytes);
    }

    #[inline]
    pub(super) fn length(&mut self, len: usize) {
        match len as u64 {
            ..0x40 => self.put(&[len as u8]),
            0x40..0x4000 => self.put(&[prefix::LENGTH_14 | (len >> 8) as u8, len as u8]),
            0x4000..=0xffff_ffff => {
                self.put(&[prefix::LENGTH_32]);
                self.put(&(len as u32).to_be_bytes());
            }
            len => {
                self.put(&[prefix::LENGTH_64]);
                self.put(&len.to_be_bytes());
            }
        }
    }

    #[inline]
    pub(super) fn string(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.length(bytes.len());
        if bytes.len() >= LONG_STRING {
            self.pass_on()?;
            self.checksum.update(bytes);
            return self.out.write_all(bytes);
        }
        self.put(bytes);
        if self.pending.len() >= MAX_PENDING { self.pass_on() } else { Ok(()) }
    }

    pub(super) fn value(&mut self, entry: &Entry) -> io::Result<()> {
        const MATCHED: &str = "the entry is of this kind";
        match entry.kind() {
            Kind::String => self.string(entry.text().expect(MATCHED).bytes),
            Kind::Hash => {
                let hash: &Hash = entry.collection().expect(MATCHED);
                let has_deadlines = hash.first_deadline().is_some();
                self.length(hash.len());
                hash.iter().try_for_each(|(field, value)| {
                    self.string(field)?;
                    self.string(value)?;
                    if has_deadlines {
                        self.put(
                            &hash.deadline(field).map_or(NO_DEADLINE, |at| at.0).to_le_bytes(),
                        );
                    }
                    Ok(())
                })
            }
            Kind::List => {
                let list: &List = entry.collection().expect(MATCHED);
                self.length(list.len());
                list.iter().try_for_each(|element| self.string(element))
            }
            Kind::Set => {
                let set: &Set = entry.collection().expect(MATCHED);
                self.length(set.len());
                set.iter().try_for_each(|member| self.string(member))
            }
            Kind::Stream => super::stream::write(self, entry.collection().expect(MATCHED)),
            Kind::SortedSet => {
                let set: &SortedSet = entry.collection().expect(MATCHED);
                self.length(set.len());
                set.iter().try_for_each(|(member, score)| {
                    self.string(member).map(|()| self.put(&score.to_le_bytes()))
                })
            }
        }
    }

    /// Writes all that has been added.
    #[inline]
    pub(super) fn pass_on(&mut self) -> io::Result<()> {
        if !self.pending.is_empty() {
            self.checksum.update(&self.pending);
            self.out.write_all(&self.pending)?;
            self.pending.clear();
        }
        Ok(())
    }

    /// Ends with the checksum, or with zero for none.
    pub(super) fn finish(mut self) -> io::Result<W> {
        self.pass_on()?;
        self.out.write_all(&self.checksum.finish().unwrap_or(0).to_le_bytes())?;
        Ok(self.out)
    }
}
