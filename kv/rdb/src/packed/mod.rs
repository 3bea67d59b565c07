//! The ways in which Valkey and Redis pack a collection's elements into one string.

mod intset;
pub(super) mod listpack;
mod ziplist;

use super::error::{Error, Result};

#[derive(Clone, Copy)]
pub(super) enum Packing {
    Intset,
    Listpack,
    Ziplist,
}

enum Element<'a> {
    Text(&'a [u8]),
    Integer(i64),
}

/// A packed string whose header is sound.
trait Elements<'a>: Sized {
    const NAME: &'static str;

    fn open(bytes: &'a [u8]) -> Option<Self>;

    /// The next element, unless there is none or it is damaged.
    fn next(&mut self) -> Option<Element<'a>>;

    /// Whether it has been read to the end, and `count` elements are what the header promised.
    fn is_complete(&self, count: usize) -> bool;
}

impl Packing {
    /// Gives each element to `visit`, an integer as its digits.
    pub(super) fn unpack(self, bytes: &[u8], visit: impl FnMut(&[u8]) -> Result) -> Result {
        match self {
            Self::Intset => unpack::<intset::Intset<'_>>(bytes, visit),
            Self::Listpack => unpack::<listpack::Listpack<'_>>(bytes, visit),
            Self::Ziplist => unpack::<ziplist::Ziplist<'_>>(bytes, visit),
        }
    }
}

fn unpack<'a, E: Elements<'a>>(bytes: &'a [u8], mut visit: impl FnMut(&[u8]) -> Result) -> Result {
    let mut elements = E::open(bytes).ok_or(Error::Damaged(E::NAME))?;
    let mut count = 0;
    while let Some(element) = elements.next() {
        count += 1;
        match element {
            Element::Text(text) => visit(text)?,
            Element::Integer(number) => visit(itoa::Buffer::new().format(number).as_bytes())?,
        }
    }
    if elements.is_complete(count) { Ok(()) } else { Err(Error::Damaged(E::NAME)) }
}

/// Ends a listpack or a ziplist.
const END: u8 = 0xff;

/// Whether a header's count is right. Its greatest value stands for any.
fn counts(declared: u16, count: usize) -> bool {
    declared == u16::MAX || usize::from(declared) == count
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

fn take_size(bytes: &mut &[u8]) -> Option<usize> {
    take(bytes).map(|size| u32::from_le_bytes(size) as usize)
}

/// A signed little-endian number of 1 to 8 bytes.
fn take_integer(bytes: &mut &[u8], width: usize) -> Option<i64> {
    let mut wide = [0; 8];
    wide[8 - width..].copy_from_slice(bytes.split_off(..width)?);
    Some(i64::from_le_bytes(wide) >> (64 - 8 * width))
}
