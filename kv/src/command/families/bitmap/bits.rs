//! Bytes as a row of bits. Bit 0 is the highest bit of the first byte.

use std::ops::Range;

/// The `width` bits at `offset`, from 1 to 64 of them. Those past the end are zeros.
pub(super) fn get(bytes: &[u8], offset: usize, width: usize) -> u64 {
    (window(bytes, offset / 8) << (offset % 8) >> (128 - width)) as u64
}

/// Writes the low `width` bits of `value` at `offset`, and returns whether that changed any.
pub(super) fn set(bytes: &mut [u8], offset: usize, width: usize, value: u64) -> bool {
    let place = |bits: u64| u128::from(bits) << (128 - width) >> (offset % 8);
    let old = window(bytes, offset / 8);
    let new = old & !place(u64::MAX) | place(value);
    let touched = &mut bytes[covering(&(offset..offset + width))];
    touched.copy_from_slice(&new.to_be_bytes()[..touched.len()]);
    new != old
}

/// The number of ones in `range`, which is within the bytes.
pub(super) fn count(bytes: &[u8], range: Range<usize>) -> usize {
    let bytes @ (&[first, .., last] | &[first @ last]) = &bytes[covering(&range)] else { return 0 };
    let (words, rest) = bytes.as_chunks();
    let words = words
        .iter()
        .map(|&word| u64::from_ne_bytes(word))
        .chain(rest.iter().map(|&byte| byte.into()));
    let before = first & !(u8::MAX >> (range.start % 8));
    let after = last & !(u8::MAX << (range.end.next_multiple_of(8) - range.end));
    words.map(|word| word.count_ones() as usize).sum::<usize>()
        - (before.count_ones() + after.count_ones()) as usize
}

/// The first bit in `range`, which is within the bytes, that equals `bit`.
pub(super) fn find(bytes: &[u8], range: Range<usize>, bit: bool) -> Option<usize> {
    const STRIDE: usize = 32;
    let dull = if bit { 0 } else { u8::MAX };
    let (first, rest) = bytes[covering(&range)].split_first()?;
    let (index, hits) = match (first ^ dull) & u8::MAX >> (range.start % 8) {
        0 => {
            let skipped = STRIDE
                * rest.as_chunks().0.iter().take_while(|&&block| block == [dull; STRIDE]).count();
            let index = skipped + rest[skipped..].iter().position(|&byte| byte != dull)?;
            (1 + index, rest[index] ^ dull)
        }
        hits => (0, hits),
    };
    Some(8 * (range.start / 8 + index) + hits.leading_zeros() as usize)
        .filter(|&found| found < range.end)
}

/// The bytes that hold some bits.
fn covering(bits: &Range<usize>) -> Range<usize> {
    bits.start / 8..bits.end.div_ceil(8)
}

/// The 16 bytes from `start` on.
fn window(bytes: &[u8], start: usize) -> u128 {
    let (mut window, rest) = ([0; 16], bytes.get(start..).unwrap_or_default());
    let len = rest.len().min(window.len());
    window[..len].copy_from_slice(&rest[..len]);
    u128::from_be_bytes(window)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_row_of_booleans() {
        for seed in 0..400 {
            let mut random = fastrand::Rng::with_seed(seed);
            // Long runs of one bit, for a search to skip.
            let (len, background) = (random.usize(8..120), random.bool());
            let (mut bytes, mut model) =
                (vec![if background { u8::MAX } else { 0 }; len], vec![background; 8 * len]);
            for _ in 0..8 {
                let start = random.usize(..=model.len());
                let range = start..random.usize(start..=model.len());
                assert_eq!(
                    count(&bytes, range.clone()),
                    range.clone().filter(|&at| model[at]).count(),
                    "seed {seed}"
                );
                for bit in [false, true] {
                    assert_eq!(
                        find(&bytes, range.clone(), bit),
                        range.clone().find(|&at| model[at] == bit),
                        "seed {seed}"
                    );
                }

                let (width, value) = (random.usize(1..=64), random.u64(..));
                let old = (start..start + width)
                    .fold(0, |bits, at| bits << 1 | u64::from(model.get(at) == Some(&true)));
                assert_eq!(get(&bytes, start, width), old, "seed {seed}");

                let (offset, before) = (start.min(model.len() - width), model.clone());
                (0..width).for_each(|at| model[offset + at] = value >> (width - 1 - at) & 1 == 1);
                assert_eq!(set(&mut bytes, offset, width, value), model != before, "seed {seed}");
                assert!(
                    (0..model.len()).all(|at| model[at] == (bytes[at / 8] << (at % 8) >= 0x80)),
                    "seed {seed}"
                );
            }
        }
    }
}
