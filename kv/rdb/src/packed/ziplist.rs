//! Ziplists, which listpacks replaced in Redis 7: a size, the last element's offset, a count, and
//! elements that each start with the size of the one before.

use super::{END, Element, Elements, counts, take, take_integer, take_size};

/// The size of the previous element is in the next four bytes, rather than in this one.
const LONG_SIZE: u8 = 0xfe;

pub(super) struct Ziplist<'a> {
    rest: &'a [u8],
    count: u16,
    /// The size of the last element, going by the header.
    last_size: usize,
    previous_size: usize,
}

impl<'a> Elements<'a> for Ziplist<'a> {
    const NAME: &'static str = "a ziplist";

    fn open(bytes: &'a [u8]) -> Option<Self> {
        let mut rest = bytes.strip_suffix(&[END])?;
        let size = take_size(&mut rest).filter(|&size| size == bytes.len())?;
        let last_size = (size - 1).checked_sub(take_size(&mut rest)?)?;
        let count = u16::from_le_bytes(take(&mut rest)?);
        Some(Self { rest, count, last_size, previous_size: 0 })
    }

    fn next(&mut self) -> Option<Element<'a>> {
        let mut rest = self.rest;
        let previous_size = match take(&mut rest)? {
            [END] => return None,
            [LONG_SIZE] => take_size(&mut rest)?,
            [size] => size.into(),
        };
        let element = element(&mut rest).filter(|_| previous_size == self.previous_size)?;
        (self.previous_size, self.rest) = (self.rest.len() - rest.len(), rest);
        Some(element)
    }

    fn is_complete(&self, count: usize) -> bool {
        let ends_right = count == 0 || self.previous_size == self.last_size;
        self.rest.is_empty() && ends_right && counts(self.count, count)
    }
}

fn element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let [first] = take(rest)?;
    let mut integer = |width| take_integer(rest, width).map(Element::Integer);
    let len = match first {
        0xfe => return integer(1),
        0xc0 => return integer(2),
        0xf0 => return integer(3),
        0xd0 => return integer(4),
        0xe0 => return integer(8),
        0xf1..=0xfd => return Some(Element::Integer((first - 0xf1).into())),
        0x00..=0x3f => first.into(),
        0x40..=0x7f => take(rest).map(|[low]| u16::from_be_bytes([first & 0x3f, low]))?.into(),
        0x80..=0xbf => u32::from_be_bytes(take(rest)?) as usize,
        _ => return None,
    };
    rest.split_off(..len).map(Element::Text)
}
