//! LZF decompression.

use super::error::{Error, Result};

const DAMAGED: Error = Error::Damaged("a compressed string");

enum Step<'a> {
    Literal(&'a [u8]),
    /// Repeats the output from `distance` bytes back, which may run into the bytes that it adds.
    Repeat {
        distance: usize,
        len: usize,
    },
}

/// Replaces the contents of `out` with the `len` bytes that `input` stands for.
pub(super) fn decompress(input: &[u8], len: usize, out: &mut Vec<u8>) -> Result {
    // A dry run first, so that a false `len` allocates nothing.
    let (mut rest, mut total) = (input, 0_usize);
    while !rest.is_empty() {
        total += match step(&mut rest) {
            Some(Step::Literal(bytes)) => bytes.len(),
            Some(Step::Repeat { distance, len }) if distance <= total => len,
            _ => return Err(DAMAGED),
        };
    }
    if total != len {
        return Err(DAMAGED);
    }

    out.clear();
    out.try_reserve_exact(len)?;
    let mut rest = input;
    while let Some(step) = step(&mut rest) {
        match step {
            Step::Literal(bytes) => out.extend_from_slice(bytes),
            Step::Repeat { distance, len } => {
                let start = out.len().checked_sub(distance).ok_or(DAMAGED)?;
                let end = out.len() + len;
                while out.len() < end {
                    let count = (out.len() - start).min(end - out.len());
                    out.extend_from_within(start..start + count);
                }
            }
        }
    }
    Ok(())
}

#[inline]
fn step<'a>(input: &mut &'a [u8]) -> Option<Step<'a>> {
    let mut byte = || input.split_off_first().map(|&byte| usize::from(byte));
    let control = byte()?;
    let (len, low) = (control >> 5, control & 0x1f);
    let len = match len {
        0 => return input.split_off(..=low).map(Step::Literal),
        7 => len + byte()?,
        _ => len,
    };
    Some(Step::Repeat { distance: (low << 8 | byte()?) + 1, len: len + 2 })
}
