//! Strings side by side in one allocation, which can be walked from either end.
//!
//! Each string has its length before it and after it: one byte, or [`LONG`] and eight more.

use std::ops::Range;

use crate::footprint;

const LONG: u8 = u8::MAX;
const LONG_MARK: usize = 1 + size_of::<u64>();

/// A sequence of strings. A *span* is the range of bytes that some consecutive ones take up.
#[derive(Clone, Default)]
pub(super) struct Pack {
    bytes: Vec<u8>,
    len: usize,
}

/// Gives each string with its span.
#[derive(Clone)]
pub(super) struct Spans<'a> {
    bytes: &'a [u8],
    rest: Range<usize>,
    len: usize,
}

impl Pack {
    /// The bytes that a string takes up.
    pub(super) fn span_len(string: &[u8]) -> usize {
        string.len() + 2 * mark_len(string.len())
    }

    /// The number of strings.
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Where the span of all the strings ends.
    pub(super) fn end(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn heap_size(&self) -> usize {
        footprint(self.bytes.capacity())
    }

    pub(super) fn iter(
        &self,
    ) -> impl DoubleEndedIterator<Item = &[u8]> + ExactSizeIterator + Clone {
        self.spans().map(|(_, string)| string)
    }

    pub(super) fn spans(&self) -> Spans<'_> {
        Spans { bytes: &self.bytes, rest: 0..self.end(), len: self.len }
    }

    pub(super) fn push(&mut self, string: &[u8]) {
        self.splice(self.end()..self.end(), &[string]);
    }

    /// Replaces the strings in `span`, which may be empty, with `new`.
    pub(super) fn splice(&mut self, span: Range<usize>, new: &[&[u8]]) {
        let mut old = Spans { bytes: &self.bytes, rest: span.clone(), len: self.len };
        while old.next().is_some() {}
        self.len = old.len + new.len();

        let size: usize = new.iter().map(|it| Self::span_len(it)).sum();
        let (old_end, new_end) = (self.end(), self.end() - span.len() + size);
        if new_end > old_end {
            if new_end > self.bytes.capacity() {
                self.bytes.reserve_exact(footprint(new_end) - old_end);
            }
            self.bytes.resize(new_end, 0);
        }
        self.bytes.copy_within(span.end..old_end, span.start + size);
        self.bytes.truncate(new_end);
        new.iter().fold(span.start, |at, string| at + encode(string, &mut self.bytes[at..]));
        if new_end < self.bytes.capacity() / 2 {
            self.bytes.shrink_to(footprint(new_end));
        }
    }
}

impl<'a> FromIterator<&'a [u8]> for Pack {
    fn from_iter<I: IntoIterator<Item = &'a [u8]>>(strings: I) -> Self {
        let mut pack = Self::default();
        strings.into_iter().for_each(|string| pack.push(string));
        pack
    }
}

fn mark_len(len: usize) -> usize {
    if len < LONG.into() { 1 } else { LONG_MARK }
}

/// Returns the number of bytes written.
fn encode(string: &[u8], out: &mut [u8]) -> usize {
    let (len, mark) = (string.len(), mark_len(string.len()));
    let end = len + 2 * mark;
    out[0] = len.min(LONG.into()) as u8;
    out[end - 1] = out[0];
    out[mark..end - mark].copy_from_slice(string);
    if mark == LONG_MARK {
        out[1..mark].copy_from_slice(&(len as u64).to_ne_bytes());
        out.copy_within(1..mark, end - mark);
    }
    end
}

fn long_len(bytes: Option<&[u8; 8]>) -> usize {
    u64::from_ne_bytes(*bytes.expect("a long string has its length beside it")) as usize
}

impl<'a> Iterator for Spans<'a> {
    type Item = (Range<usize>, &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let (&first, after) = self.bytes[self.rest.clone()].split_first()?;
        let (mark, len) = if first == LONG {
            (LONG_MARK, long_len(after.first_chunk()))
        } else {
            (1, first.into())
        };
        let span = self.rest.start..self.rest.start + len + 2 * mark;
        (self.rest.start, self.len) = (span.end, self.len - 1);
        Some((span.clone(), &self.bytes[span.start + mark..span.end - mark]))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len, Some(self.len))
    }
}

impl DoubleEndedIterator for Spans<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let (&last, before) = self.bytes[self.rest.clone()].split_last()?;
        let (mark, len) = if last == LONG {
            (LONG_MARK, long_len(before.last_chunk()))
        } else {
            (1, last.into())
        };
        let span = self.rest.end - len - 2 * mark..self.rest.end;
        (self.rest.end, self.len) = (span.start, self.len - 1);
        Some((span.clone(), &self.bytes[span.start + mark..span.end - mark]))
    }
}

impl ExactSizeIterator for Spans<'_> {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_vector() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut pack, mut model) = (Pack::default(), Vec::<Vec<u8>>::new());
        for _ in 0..2000 {
            let first = random.usize(..=model.len());
            let last = random.usize(first..=model.len().min(first + 3));
            let start = |index| pack.spans().nth(index).map_or(pack.end(), |(span, _)| span.start);
            let string = |_| vec![random.u8(250..); random.choice([0, 1, 254, 255, 256]).unwrap()];
            let new: Vec<_> = (0..first % 3 + usize::from(first == 0)).map(string).collect();
            pack.splice(
                start(first)..start(last),
                &new.iter().map(Vec::as_slice).collect::<Vec<_>>(),
            );
            model.splice(first..last, new);
            assert!(pack.len() == model.len() && pack.iter().eq(&model));
            assert!(pack.iter().rev().eq(model.iter().rev()));
        }
    }
}
