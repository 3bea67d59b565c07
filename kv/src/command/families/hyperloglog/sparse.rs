//! The sparse form: runs of registers that have the same rank.
//!
//! | Bits | Registers | Their rank |
//! |---|---|---|
//! | `00nnnnnn` | n + 1 | 0 |
//! | `01nnnnnn nnnnnnnn` | n + 1 | 0 |
//! | `1rrrrrnn` | n + 1 | r + 1 |
//!
//! The same registers can be written in many ways. Which runs are joined after a change is therefore
//! part of being compatible.

use std::iter;
use std::ops::Range;

use super::DAMAGED;
use super::mark::{Mark, REGISTERS};
use crate::command::Result;

/// The highest rank that a run can have.
pub(super) const MAX_RANK: u8 = 32;

/// The longest that an intact body can be.
pub(super) const MAX_LEN: usize = 2 * REGISTERS;

/// One run of all the registers.
pub(super) const EMPTY: [u8; 2] = [0x7f, 0xff];

const WIDE: u8 = 0x40;
const RANKED: u8 = 0x80;
const MAX_NARROW_RUN: usize = 64;
const MAX_RANKED_RUN: usize = 4;

#[derive(Clone, Copy)]
pub(super) struct Run {
    pub(super) rank: u8,
    pub(super) len: usize,
    /// Whether it takes two bytes.
    pub(super) is_wide: bool,
}

impl Run {
    fn new(rank: u8, len: usize) -> Self {
        Self { rank, len, is_wide: len > MAX_NARROW_RUN }
    }

    /// The run that starts at a byte of `body`. If its second byte is cut off, that counts as zero.
    #[inline]
    fn at(body: &[u8], at: usize) -> Option<Self> {
        let first = *body.get(at)?;
        let (rank, more, is_wide) = match first {
            ..WIDE => (0, first.into(), false),
            WIDE..RANKED => {
                let second = body.get(at + 1).copied().unwrap_or(0);
                (0, u16::from_be_bytes([first - WIDE, second]), true)
            }
            RANKED.. => ((first - RANKED) / 4 + 1, (first % 4).into(), false),
        };
        Some(Self { rank, len: usize::from(more) + 1, is_wide })
    }

    fn size(self) -> usize {
        1 + usize::from(self.is_wide)
    }

    fn bytes(self) -> impl Iterator<Item = u8> {
        let [high, low] = (self.len as u16 - 1).to_be_bytes();
        let last = if self.rank == 0 { low } else { RANKED + (self.rank - 1) * 4 + low };
        self.is_wide.then_some(WIDE + high).into_iter().chain([last])
    }
}

/// The runs as they are written, however many registers they come to.
pub(super) fn runs(body: &[u8]) -> impl Iterator<Item = Run> {
    let mut at = 0;
    iter::from_fn(move || Run::at(body, at).inspect(|run| at += run.size()))
}

/// Visits the registers and the rank of each run. Fails unless they cover all the registers exactly.
pub(super) fn walk(body: &[u8], mut visit: impl FnMut(Range<usize>, u8)) -> Result {
    let end = runs(body).try_fold(0, |first, run| {
        Some(first + run.len)
            .filter(|&end| end <= REGISTERS)
            .inspect(|&end| visit(first..end, run.rank))
    });
    if end == Some(REGISTERS) { Ok(()) } else { Err(DAMAGED) }
}

/// The run that holds some register.
pub(super) struct Place {
    pub(super) run: Run,
    /// Its first register.
    first: usize,
    /// Where in the body it starts, and where the run before it does, if there is one.
    at: usize,
    previous: usize,
}

impl Place {
    /// It reads no further than it has to, and so may not notice damage.
    pub(super) fn find(body: &[u8], register: usize) -> Result<Self> {
        let (mut first, mut at, mut previous) = (0, 0, 0);
        loop {
            while let Some(len) = body.get(at..).and_then(<[u8]>::first_chunk).and_then(stride)
                && first + len <= register
            {
                (first, at, previous) = (first + len, at + STRIDE, at + STRIDE - 1);
            }
            for _ in 0..STRIDE {
                let run = Run::at(body, at).ok_or(DAMAGED)?;
                if register < first + run.len {
                    return Ok(Self { run, first, at, previous });
                }
                (first, at, previous) = (first + run.len, at + run.size(), at);
            }
        }
    }

    /// By how many bytes [`Place::raise`] lengthens the body, before it joins any runs.
    pub(super) fn growth(&self, mark: Mark) -> usize {
        self.split(mark).map(Run::size).sum::<usize>().saturating_sub(self.run.size())
    }

    /// Gives a register of this run a higher rank. The body is `bytes` from `start` on.
    pub(super) fn raise(&self, mark: Mark, bytes: &mut Vec<u8>, start: usize) {
        let (mut new, mut len) = ([0; 5], 0);
        for byte in self.split(mark).flat_map(Run::bytes) {
            new[len] = byte;
            len += 1;
        }
        let old = start + self.at..bytes.len().min(start + self.at + self.run.size());
        bytes.splice(old, new[..len].iter().copied());
        join(bytes, start + self.previous);
    }

    fn split(&self, Mark { register, rank }: Mark) -> impl Iterator<Item = Run> {
        let (old, before) = (self.run.rank, register - self.first);
        [Run::new(old, before), Run::new(rank, 1), Run::new(old, self.run.len - before - 1)]
            .into_iter()
            .filter(|run| run.len > 0)
    }
}

/// How many bytes a search passes over at once.
const STRIDE: usize = 16;

/// The registers of these runs, unless one is wide. It has no branches, and so runs on vectors.
#[inline]
fn stride(bytes: &[u8; STRIDE]) -> Option<usize> {
    let has_wide = bytes.iter().fold(false, |any, byte| any | (WIDE..RANKED).contains(byte));
    let more = bytes.iter().map(|&byte| u16::from(if byte < RANKED { byte } else { byte % 4 }));
    (!has_wide).then_some(STRIDE + usize::from(more.sum::<u16>()))
}

/// Takes five steps from `at`, each of which joins a run to the next or else moves on to that.
fn join(bytes: &mut Vec<u8>, mut at: usize) {
    for _ in 0..5 {
        let Some(run) = Run::at(bytes, at) else { return };
        match Run::at(bytes, at + run.size()) {
            Some(next)
                if run.rank > 0
                    && run.rank == next.rank
                    && run.len + next.len <= MAX_RANKED_RUN =>
            {
                bytes[at] += next.len as u8;
                bytes.remove(at + 1);
            }
            _ => at += run.size(),
        }
    }
}
