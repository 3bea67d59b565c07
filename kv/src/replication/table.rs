//! The mapping table: a snapshot, laid out in registered memory for replicas to read.
//!
//! The snapshot's bytes are cut into numbered *areas*. Area `n` is in slot `n % slots`, so a replica
//! computes every address from where the table starts. A slot is filled again once every replica has
//! acknowledged its area.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rdma_kv_runtime::fabric::{Access, Region};
use tracing::warn;

use crate::config::MIN_TABLE_SIZE;
use crate::shared::Replica;

/// The size of a slot: large enough to hide the cost of a READ, and small enough to stay in a cache.
pub(super) const AREA: usize = 256 << 10;

/// An area starts with its number, its length and the CRC-32 of its bytes, all big-endian.
const HEADER: usize = 16;

const MIN_SLOTS: usize = MIN_TABLE_SIZE / AREA;

/// Either side speaks up once for each of this many parts of the table.
const PARTS: u64 = 4;

/// A replica that keeps others waiting for this long, without reading one area, is dropped. One that
/// is in nobody's way has `repl-timeout`.
const STALL: Duration = Duration::from_secs(10);

/// How often a table that is held up looks whether that has gone on for too long.
const WATCH_PERIOD: Duration = Duration::from_millis(250);

pub(super) struct MappingTable {
    pub(super) region: Region,
    slots: u64,
    state: Mutex<State>,
    acknowledged: Condvar,
}

struct State {
    published: Published,
    /// Each replica, until it leaves, with the number of areas that it has acknowledged.
    readers: Vec<Option<(Arc<Replica>, u64)>>,
}

/// How many areas may be read, and whether those are all.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Published {
    pub(super) areas: u64,
    pub(super) is_complete: bool,
}

/// What decides how long a replica may hold a table up.
pub(super) struct Patience {
    /// Whether another full sync or a save is waiting for this one to end.
    pub(super) others_wait: bool,
    /// `repl-timeout`.
    pub(super) timeout: Duration,
}

/// The number of areas between two messages about a table of `slots`.
pub(super) fn stride(slots: u64) -> u64 {
    slots.div_ceil(PARTS)
}

/// The bytes of the snapshot in `slot`, which is a copy of the one that has area `number`.
pub(super) fn unpack(slot: &[u8], number: u64) -> io::Result<Range<usize>> {
    let checked = slot.split_first_chunk::<HEADER>().and_then(|(header, rest)| {
        let payload = rest.get(..u32::from_be_bytes(header.as_chunks().0[2]) as usize)?;
        (*header == self::header(number, payload.len(), crc32fast::hash(payload)))
            .then_some(payload.len())
    });
    let damaged = || {
        io::Error::new(
            io::ErrorKind::InvalidData,
            format!("area {number} of the snapshot fails its checksum"),
        )
    };
    checked.map(|len| HEADER..HEADER + len).ok_or_else(damaged)
}

fn header(number: u64, len: usize, checksum: u32) -> [u8; HEADER] {
    (u128::from(number) << 64 | (len as u128) << 32 | u128::from(checksum)).to_be_bytes()
}

impl MappingTable {
    /// As large as `size` and, if it is to be `pinned`, the locked-memory limit allow.
    pub(super) fn new(
        size: usize,
        pinned: bool,
        readers: impl Iterator<Item = Arc<Replica>>,
    ) -> io::Result<Self> {
        let mut slots = size / AREA;
        let region = loop {
            let region = Region::new(slots * AREA, Access::READ)?;
            match if pinned { region.register() } else { Ok(()) } {
                Err(error)
                    if error.kind() == io::ErrorKind::OutOfMemory && slots / 2 >= MIN_SLOTS =>
                {
                    slots /= 2
                }
                outcome => break outcome.map(|()| region)?,
            }
        };
        let state = State {
            published: Published::default(),
            readers: readers.map(|it| Some((it, 0))).collect(),
        };
        Ok(Self {
            region,
            slots: slots as u64,
            state: Mutex::new(state),
            acknowledged: Condvar::new(),
        })
    }

    /// A change wakes the readers' tasks.
    pub(super) fn published(&self) -> Published {
        self.state.lock().published
    }

    pub(super) fn acknowledge(&self, reader: usize, areas: u64) {
        let state = &mut *self.state.lock();
        if let Some((_, done)) = state.readers[reader].as_mut().filter(|it| it.1 < areas) {
            *done = areas.min(state.published.areas);
            self.acknowledged.notify_one();
        }
    }

    pub(super) fn leave(&self, reader: usize) {
        self.state.lock().readers[reader] = None;
        self.acknowledged.notify_one();
    }

    /// Appends the bytes of a published area to `out`, for a replica that cannot read them itself.
    pub(super) fn copy(&self, number: u64, out: &mut Vec<u8>) {
        let (start, mut header, end) = (self.start_of(number), [0; HEADER], out.len());
        self.region.read(start, &mut header);
        out.resize(end + u32::from_be_bytes(header.as_chunks().0[2]) as usize, 0);
        self.region.read(start + HEADER, &mut out[end..]);
    }

    fn start_of(&self, number: u64) -> usize {
        (number % self.slots) as usize * AREA
    }

    fn publish(&self, published: Published) {
        let state = &mut *self.state.lock();
        state.published = published;
        state.readers.iter().flatten().for_each(|(replica, _)| replica.client.wake());
    }

    /// Blocks until every reader has acknowledged `areas`, or has been dropped for stalling.
    pub(super) fn await_readers(&self, areas: u64, patience: &dyn Fn() -> Patience) {
        let mut state = self.state.lock();
        let (mut slowest, mut since) = (0, Instant::now());
        while let Some(done) =
            state.readers.iter().flatten().map(|it| it.1).min().filter(|&done| done < areas)
        {
            if done > slowest {
                (slowest, since) = (done, Instant::now());
            }
            if !self.acknowledged.wait_for(&mut state, WATCH_PERIOD).timed_out() {
                continue;
            }
            let Patience { others_wait, timeout } = patience();
            let is_in_the_way =
                others_wait || state.readers.iter().flatten().any(|it| it.1 >= areas);
            for reader in &mut state.readers {
                let Some((replica, _)) = reader.as_ref().filter(|it| it.1 == slowest) else {
                    continue;
                };
                let silence = replica.progress.lock().heard.max(since).elapsed();
                let limit = match is_in_the_way && since.elapsed() > STALL {
                    true => STALL,
                    false if silence > timeout => timeout,
                    false => continue,
                };
                let client = &replica.client;
                warn!("dropping {}, a replica that has read nothing for {limit:?}", client.peer);
                client.kill();
                *reader = None;
            }
        }
    }

    fn is_abandoned(&self) -> bool {
        self.state.lock().readers.iter().all(Option::is_none)
    }
}

/// Lays bytes out in a table. It blocks while the table is full.
pub(super) struct Filler<'a> {
    table: &'a MappingTable,
    patience: &'a dyn Fn() -> Patience,
    /// The area that is being filled, and its length so far.
    number: u64,
    len: usize,
    checksum: crc32fast::Hasher,
}

impl<'a> Filler<'a> {
    pub(super) fn new(table: &'a MappingTable, patience: &'a dyn Fn() -> Patience) -> Self {
        Self { table, patience, number: 0, len: 0, checksum: crc32fast::Hasher::new() }
    }

    /// Returns the number of areas.
    pub(super) fn finish(mut self) -> u64 {
        self.seal();
        self.table.publish(Published { areas: self.number, is_complete: true });
        self.number
    }

    fn seal(&mut self) {
        let (len, checksum) = (std::mem::take(&mut self.len), std::mem::take(&mut self.checksum));
        self.table.region.write(
            self.table.start_of(self.number),
            &header(self.number, len, checksum.finalize()),
        );
        self.number += 1;
    }
}

impl Write for Filler<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let table = self.table;
        if HEADER + self.len == AREA {
            self.seal();
            if self.number.is_multiple_of(stride(table.slots)) {
                table.publish(Published { areas: self.number, is_complete: false });
            }
            table.await_readers((self.number + 1).saturating_sub(table.slots), self.patience);
            if table.is_abandoned() {
                return Err(io::Error::other("every replica has left"));
            }
        }
        let bytes = &bytes[..bytes.len().min(AREA - HEADER - self.len)];
        table.region.write(table.start_of(self.number) + HEADER + self.len, bytes);
        self.checksum.update(bytes);
        self.len += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_area_that_is_damaged_or_stale_is_refused() {
        let slot = [&header(7, 3, crc32fast::hash(b"abc"))[..], b"abc, and the rest"].concat();
        assert_eq!(&slot[unpack(&slot, 7).unwrap()], b"abc");
        assert!(unpack(&slot, 8).is_err() && unpack(&slot[..HEADER + 2], 7).is_err());
        for position in 0..HEADER + 3 {
            let mut damaged = slot.clone();
            damaged[position] ^= 1;
            assert!(unpack(&damaged, 7).is_err(), "{position}");
        }
    }
}
