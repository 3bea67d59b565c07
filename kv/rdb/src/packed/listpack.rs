//! Listpacks: a size, a count, and elements that are each followed by their own size.

use rdma_kv_store::collections::stream::Word;

use super::{END, Element, Elements, counts, take, take_integer, take_size};

/// The size and the count.
const HEADER: usize = 6;

/// The elements of a listpack, for a reader that knows what comes next. It ends at any damage.
#[derive(Clone)]
pub(crate) struct Words<'a> {
    listpack: Listpack<'a>,
    taken: usize,
}

/// Makes listpacks, one after another.
#[derive(Default)]
pub(crate) struct Packer {
    bytes: Vec<u8>,
    count: usize,
}

#[derive(Clone)]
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

impl<'a> Words<'a> {
    pub(crate) fn open(bytes: &'a [u8]) -> Option<Self> {
        Some(Self { listpack: Listpack::open(bytes)?, taken: 0 })
    }

    /// Whether it has been read to the end, and had as many elements as its header promised.
    pub(crate) fn is_complete(&self) -> bool {
        self.listpack.is_complete(self.taken)
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = Word<'a>;

    fn next(&mut self) -> Option<Word<'a>> {
        let element = self.listpack.next()?;
        self.taken += 1;
        Some(match element {
            Element::Text(text) => Word::Text(text),
            Element::Integer(number) => Word::Integer(number),
        })
    }
}

impl Packer {
    /// Starts a listpack.
    pub(crate) fn start(&mut self) {
        self.bytes.clear();
        self.bytes.resize(HEADER, 0);
        self.count = 0;
    }

    pub(crate) fn push(&mut self, word: Word<'_>) {
        let start = self.bytes.len();
        match word {
            Word::Integer(number) => put_integer(number, &mut self.bytes),
            Word::Text(text) => put_text(text, &mut self.bytes),
        }
        put_size(self.bytes.len() - start, &mut self.bytes);
        self.count += 1;
    }

    /// Ends the listpack, which has to be shorter than 4 GiB.
    pub(crate) fn finish(&mut self) -> &[u8] {
        self.bytes.push(END);
        let (size, count) =
            (self.bytes.len() as u32, u16::try_from(self.count).unwrap_or(u16::MAX));
        self.bytes[..4].copy_from_slice(&size.to_le_bytes());
        self.bytes[4..HEADER].copy_from_slice(&count.to_le_bytes());
        &self.bytes
    }
}

fn put_integer(number: i64, out: &mut Vec<u8>) {
    let (first, width) = match number {
        0..0x80 => (number as u8, 0),
        -0x1000..0x1000 => (0xc0 | (number >> 8) as u8 & 0x1f, 1),
        -0x8000..0x8000 => (0xf1, 2),
        -0x80_0000..0x80_0000 => (0xf2, 3),
        -0x8000_0000..0x8000_0000 => (0xf3, 4),
        _ => (0xf4, 8),
    };
    out.push(first);
    out.extend_from_slice(&number.to_le_bytes()[..width]);
}

fn put_text(text: &[u8], out: &mut Vec<u8>) {
    let len = text.len();
    let (first, width) = match len {
        ..0x40 => (0x80 | len as u8, 0),
        0x40..0x1000 => (0xe0 | (len >> 8) as u8, 1),
        _ => (0xf0, 4),
    };
    out.push(first);
    out.extend_from_slice(&len.to_le_bytes()[..width]);
    out.extend_from_slice(text);
}

/// Writes what [`skip_size`] skips.
fn put_size(size: usize, out: &mut Vec<u8>) {
    let top = size.ilog2() / 7;
    out.push((size >> (7 * top)) as u8);
    out.extend((0..top).rev().map(|group| (size >> (7 * group)) as u8 | 0x80));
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
