//! The string of a HyperLogLog: a header, and then its registers in one of two forms.
//!
//! | Bytes | What they hold |
//! |---|---|
//! | 0 to 3 | `HYLL` |
//! | 4 | 0 for the [dense] form, or 1 for the [sparse] one |
//! | 8 to 15 | The last count, little-endian. Its sign bit is set once it is out of date. |

use std::borrow::Cow;
use std::ops::Range;

use super::estimate::Histogram;
use super::mark::{Mark, REGISTERS};
use super::sparse::Place;
use super::{dense, sparse};
use crate::command::{Error, Result};

const MAGIC: &[u8] = b"HYLL";
const FORM: usize = 4;
const COUNT: Range<usize> = 8..16;
const HEADER: usize = 16;

/// A sketch starts sparse, and never goes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Form {
    Sparse,
    Dense,
}

/// A string with a sound header, which is copied when it first changes. Its runs may be damaged.
pub(super) struct Sketch<'a>(Cow<'a, [u8]>);

impl<'a> Sketch<'a> {
    pub(super) fn empty() -> Self {
        let mut bytes = [MAGIC, &[1], &[0; HEADER - FORM - 1], &sparse::EMPTY].concat();
        forget_count(&mut bytes);
        Self(bytes.into())
    }

    #[inline]
    pub(super) fn parse(bytes: &'a [u8]) -> Result<Self> {
        match (bytes.strip_prefix(MAGIC), bytes.len().checked_sub(HEADER)) {
            (Some([0, ..]), Some(dense::LEN)) | (Some([1, ..]), Some(_)) => Ok(Self(bytes.into())),
            _ => Err(Error::Fixed("WRONGTYPE Key is not a valid HyperLogLog string value.")),
        }
    }

    pub(super) fn form(&self) -> Form {
        if self.0[FORM] == 0 { Form::Dense } else { Form::Sparse }
    }

    pub(super) fn body(&self) -> &[u8] {
        &self.0[HEADER..]
    }

    /// Whether its length alone shows it to be damaged.
    pub(super) fn is_overlong(&self) -> bool {
        self.body().len() > sparse::MAX_LEN
    }

    pub(super) fn cached_count(&self) -> Option<i64> {
        self.0[COUNT].try_into().ok().map(i64::from_le_bytes).filter(|&count| count >= 0)
    }

    pub(super) fn histogram(&self) -> Result<Histogram> {
        let mut histogram = Histogram::new();
        match self.form() {
            Form::Dense => histogram = Histogram::of_groups(dense::groups(self.body())),
            Form::Sparse => sparse::walk(self.body(), |run, rank| histogram.add(rank, run.len()))?,
        }
        Ok(histogram)
    }

    /// Raises each of `registers` to at least its own.
    pub(super) fn merge_into(&self, registers: &mut [u8; REGISTERS]) -> Result {
        match self.form() {
            Form::Dense => dense::merge_into(self.body(), registers),
            Form::Sparse => sparse::walk(self.body(), |run, rank| {
                if rank > 0 {
                    registers[run].iter_mut().for_each(|other| *other = rank.max(*other));
                }
            })?,
        }
        Ok(())
    }

    pub(super) fn registers(&self) -> Result<[u8; REGISTERS]> {
        let mut registers = [0; REGISTERS];
        self.merge_into(&mut registers)?;
        Ok(registers)
    }

    /// Makes it dense, with these registers. The cached count stays.
    pub(super) fn assign(&mut self, registers: &[u8; REGISTERS]) {
        let mut bytes = vec![0; HEADER + dense::LEN];
        bytes[..HEADER].copy_from_slice(&self.0[..HEADER]);
        bytes[FORM] = 0;
        dense::assign(&mut bytes[HEADER..], registers);
        self.0 = bytes.into();
    }

    /// It becomes dense rather than grow beyond `max_sparse` bytes.
    pub(super) fn raise(&mut self, mark: Mark, max_sparse: usize) -> Result {
        if self.form() == Form::Sparse {
            if mark.rank <= sparse::MAX_RANK {
                let place = Place::find(self.body(), mark.register)?;
                if place.run.rank >= mark.rank {
                    return Ok(());
                }
                let growth = place.growth(mark);
                if growth == 0 || self.0.len() + growth <= max_sparse {
                    let bytes = self.make_room(growth);
                    place.raise(mark, bytes, HEADER);
                    forget_count(bytes);
                    return Ok(());
                }
            }
            self.make_dense()?;
        }
        if dense::get(self.body(), mark.register) < mark.rank {
            raise_dense(self.0.to_mut(), [mark]);
        }
        Ok(())
    }

    // Its registers would otherwise be part of the caller's frame.
    #[inline(never)]
    pub(super) fn make_dense(&mut self) -> Result {
        self.assign(&self.registers()?);
        Ok(())
    }

    pub(super) fn into_bytes(self) -> Vec<u8> {
        self.0.into_owned()
    }

    /// Its bytes, if it is new or has changed.
    pub(super) fn into_changed(self) -> Option<Vec<u8>> {
        matches!(self.0, Cow::Owned(_)).then(|| self.into_bytes())
    }

    fn make_room(&mut self, growth: usize) -> &mut Vec<u8> {
        if let Cow::Borrowed(old) = self.0 {
            let mut copy = Vec::with_capacity(old.len() + growth);
            copy.extend_from_slice(old);
            self.0 = copy.into();
        }
        self.0.to_mut()
    }
}

/// Marks the bytes of a dense sketch, which at least one of `marks` changes.
pub(super) fn raise_dense(bytes: &mut [u8], marks: impl IntoIterator<Item = Mark>) {
    marks.into_iter().for_each(|mark| dense::raise(&mut bytes[HEADER..], mark));
    forget_count(bytes);
}

pub(super) fn cache_count(bytes: &mut [u8], count: i64) {
    bytes[COUNT].copy_from_slice(&count.to_le_bytes());
}

pub(super) fn forget_count(bytes: &mut [u8]) {
    bytes[COUNT.end - 1] |= 0x80;
}
