//! The bytes of the stream that are kept. Large values are in it by reference.

use std::collections::VecDeque;

use crate::Blob;

/// The most in one piece that is no value. Pieces are dropped whole.
const CHUNK: usize = 64 << 10;

/// Some of the stream, on its way into the backlog.
#[derive(Clone, Default)]
pub struct Passage {
    pub(super) bytes: Vec<u8>,
    /// Each with the position in `bytes` that it belongs at, which is never their end.
    values: Vec<(usize, Blob)>,
}

impl Passage {
    /// Appends a copy of `bytes`.
    pub fn extend(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// Adds the length and the bytes of a bulk string. Its line's end has to follow.
    pub fn share(&mut self, value: Blob) {
        self.count(b'$', value.len());
        self.values.push((self.bytes.len(), value));
    }

    /// Adds the line that starts an array or a bulk string.
    pub(super) fn count(&mut self, marker: u8, count: usize) {
        self.bytes.push(marker);
        self.extend(itoa::Buffer::new().format(count).as_bytes());
        self.extend(b"\r\n");
    }

    /// Empties it.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(CHUNK);
        self.values.clear();
    }

    pub(super) fn len(&self) -> usize {
        self.bytes.len() + self.values.iter().map(|(_, value)| value.len()).sum::<usize>()
    }
}

/// The rest of a large value, if the stream goes on with one, and then some bytes.
pub struct Reading<'a> {
    /// With how much of it comes before.
    pub value: Option<(&'a Blob, usize)>,
    /// What follows the value, or all there is.
    pub bytes: &'a [u8],
}

impl Reading<'_> {
    /// The number of bytes, with the value's.
    pub fn len(&self) -> usize {
        self.value.map_or(0, |(value, skipped)| value.len() - skipped) + self.bytes.len()
    }
}

#[derive(Default)]
pub(super) struct Backlog {
    pieces: VecDeque<Piece>,
    end: u64,
}

/// A stretch of the stream that is no longer kept.
pub struct Pieces(VecDeque<Piece>);

impl Pieces {
    /// Its bytes, in order.
    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().flat_map(|piece| piece.value.as_deref().into_iter().chain([&*piece.bytes]))
    }
}

/// Maybe a value, and then bytes, of which there always are some.
struct Piece {
    start: u64,
    value: Option<Blob>,
    bytes: Vec<u8>,
}

impl Backlog {
    /// Drops everything, and goes on at `offset`.
    pub(super) fn restart(&mut self, offset: u64) {
        *self = Self { pieces: VecDeque::new(), end: offset };
    }

    /// Gives up all that it keeps, if that is anything.
    pub(super) fn take(&mut self) -> Option<Pieces> {
        (!self.pieces.is_empty()).then(|| Pieces(std::mem::take(&mut self.pieces)))
    }

    pub(super) fn start(&self) -> u64 {
        self.pieces.front().map_or(self.end, |first| first.start)
    }

    pub(super) fn end(&self) -> u64 {
        self.end
    }

    pub(super) fn append(&mut self, passage: &Passage) {
        let mut done = 0;
        for (position, value) in &passage.values {
            self.extend(&passage.bytes[done..*position]);
            // A run of large values has only a few bytes between each two.
            self.pieces.back_mut().into_iter().for_each(|last| last.bytes.shrink_to_fit());
            let piece = Piece { start: self.end, value: Some(value.clone()), bytes: Vec::new() };
            self.pieces.push_back(piece);
            (self.end, done) = (self.end + value.len() as u64, *position);
        }
        self.extend(&passage.bytes[done..]);
    }

    pub(super) fn extend(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let Some(last) = self.pieces.back_mut().filter(|last| last.bytes.len() < CHUNK) else {
                let bytes = Vec::with_capacity(CHUNK);
                self.pieces.push_back(Piece { start: self.end, value: None, bytes });
                continue;
            };
            let (now, later) = bytes.split_at(bytes.len().min(CHUNK - last.bytes.len()));
            let (len, needed) = (last.bytes.len(), last.bytes.len() + now.len());
            last.bytes.reserve_exact(needed.next_power_of_two() - len);
            last.bytes.extend_from_slice(now);
            (self.end, bytes) = (self.end + now.len() as u64, later);
        }
    }

    /// Drops the pieces that end by `offset`, but not the last.
    pub(super) fn trim(&mut self, offset: u64) {
        while self.pieces.get(1).is_some_and(|next| next.start <= offset) {
            self.pieces.pop_front();
        }
    }

    /// From `offset` to the end of its piece, if it is in one.
    pub(super) fn read(&self, offset: u64) -> Option<Reading<'_>> {
        let after = self.pieces.partition_point(|piece| piece.start <= offset);
        let piece = self.pieces.get(after.checked_sub(1)?).filter(|_| offset < self.end)?;
        let (within, value) = ((offset - piece.start) as usize, piece.value.as_ref());
        Some(Reading {
            value: value.filter(|value| within < value.len()).map(|value| (value, within)),
            bytes: &piece.bytes[within.saturating_sub(value.map_or(0, |value| value.len()))..],
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_back_from_any_offset_that_is_kept() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut backlog, mut model) = (Backlog::default(), Vec::new());
            for _ in 0..40 {
                let mut passage = Passage::default();
                for _ in 0..random.u8(..3) {
                    let mut bytes = vec![0; random.choice([1, 900, CHUNK, 70_000]).unwrap()];
                    random.fill(&mut bytes);
                    if random.bool() {
                        model.extend(format!("${}\r\n", bytes.len()).bytes());
                        passage.share(Blob::new(&bytes));
                    } else {
                        passage.extend(&bytes);
                    }
                    passage.extend(b"\r\n");
                    model.extend([&bytes[..], b"\r\n"].concat());
                }
                backlog.append(&passage);

                let from = random.u64(backlog.start()..=backlog.end());
                backlog.trim(from);
                let mut read = Vec::<u8>::new();
                while let Some(it) = backlog.read(from + read.len() as u64) {
                    assert!(!it.bytes.is_empty(), "seed {seed}");
                    read.extend(it.value.map_or(&[][..], |(value, skipped)| &value[skipped..]));
                    read.extend(it.bytes);
                }
                assert!(read == model[from as usize..], "seed {seed}");
                assert!(from - backlog.start() <= (CHUNK + 70_000) as u64, "seed {seed}");
            }
        }
    }
}
