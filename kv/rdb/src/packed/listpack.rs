//! Listpacks: a size, a count, and elements that are each followed by their own size.

use super::{END, Element, Elements, counts, take, take_integer, take_size};

pub(super) struct Listpack<'a> {
    rest: &'a [u8],
    count: u16,
}

impl<'a> Elements<'a> for Listpack<'a> {
    const NAME: &'static str = "a listpack";

    fn open(bytes: &'a [u8]) -> Option<Self> {
        let mut rest = bytes.strip_suffix(&[END])?;
        let (size, count) = (take_size(&mut rest)?, u16::from_le_bytes(take(&mut rest)?));
        (size == bytes.len()).then_some(Self { rest, count })
    }

    fn next(&mut self) -> Option<Element<'a>> {
        let mut rest = self.rest;
        let element = element(&mut rest)?;
        self.rest = skip_size(rest, self.rest.len() - rest.len())?;
        Some(element)
    }

    fn is_complete(&self, count: usize) -> bool {
        self.rest.is_empty() && counts(self.count, count)
    }
}

fn element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let [first] = take(rest)?;
    let len = match first {
        0x00..=0x7f => return Some(Element::Integer(first.into())),
        0x80..=0xbf => usize::from(first & 0x3f),
        0xc0..=0xdf => {
            let [low] = take(rest)?;
            // The shifts drop the tag, and extend the sign of the 13 bits that remain.
            return Some(Element::Integer((i16::from_be_bytes([first, low]) << 3 >> 3).into()));
        }
        0xe0..=0xef => take(rest).map(|[low]| u16::from_be_bytes([first & 0x0f, low]))?.into(),
        0xf0 => take_size(rest)?,
        0xf1..=0xf4 => {
            let width = [2, 3, 4, 8][usize::from(first - 0xf1)];
            return take_integer(rest, width).map(Element::Integer);
        }
        _ => return None,
    };
    rest.split_off(..len).map(Element::Text)
}

/// Skips `size`, written 7 bits to a byte, high bits first, with a flag on all bytes but the first.
///
/// Redis puts a group of zeros before some sizes, such as 16,383, that Valkey 9 writes without.
fn skip_size(mut rest: &[u8], size: usize) -> Option<&[u8]> {
    let mut found = take(&mut rest).filter(|&[first]| first < 0x80).map(|[it]| usize::from(it))?;
    while found < size {
        let [next] = take(&mut rest).filter(|&[next]| next >= 0x80)?;
        found = found << 7 | usize::from(next & 0x7f);
    }
    (found == size).then_some(rest)
}
