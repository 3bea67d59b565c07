//! Numbers, names and values, as a node holds them.
//!
//! A number takes 7 bits to a byte, low bits first, with a flag on all bytes but the last. A word
//! starts with a number, whose lowest bit tells an integer from the length of a text that follows.

use rdma_kv_protocol::resp::parse_integer;

const MORE: u8 = 0x80;

/// The name or the value of a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Word<'a> {
    /// Any bytes.
    Text(&'a [u8]),
    /// Stands for its digits, and takes less room.
    Integer(i64),
}

impl<'a> Word<'a> {
    /// The shortest form of `bytes`.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        let integer = parse_integer(bytes).filter(|&number| tag(number).is_some());
        integer.map_or(Self::Text(bytes), Self::Integer)
    }

    /// Gives `visit` the bytes that it stands for.
    #[inline]
    pub fn with_bytes<R>(self, visit: impl FnOnce(&[u8]) -> R) -> R {
        match self {
            Self::Text(bytes) => visit(bytes),
            Self::Integer(number) => visit(itoa::Buffer::new().format(number).as_bytes()),
        }
    }

    /// How many bytes [`Word::put`] adds.
    pub(super) fn size(self) -> usize {
        match self.tag() {
            Some(tag) => number_size(tag),
            None => self.with_bytes(|text| number_size((text.len() as u64) << 1) + text.len()),
        }
    }

    pub(super) fn put(self, out: &mut Vec<u8>) {
        match self.tag() {
            Some(tag) => put_number(tag, out),
            None => self.with_bytes(|text| {
                put_number((text.len() as u64) << 1, out);
                out.extend_from_slice(text);
            }),
        }
    }

    #[inline]
    pub(super) fn take(bytes: &mut &'a [u8]) -> Self {
        let number = take_number(bytes);
        if number & 1 == 1 {
            return Self::Integer(untag(number));
        }
        let text;
        (text, *bytes) = bytes.split_at((number >> 1) as usize);
        Self::Text(text)
    }

    fn tag(self) -> Option<u64> {
        if let Self::Integer(number) = self { tag(number) } else { None }
    }
}

/// An integer's number, unless it is too wide. Its sign comes last, so that small ones are short.
fn tag(integer: i64) -> Option<u64> {
    let folded = (integer << 1 ^ integer >> (i64::BITS - 1)).cast_unsigned();
    folded.checked_mul(2).map(|number| number | 1)
}

#[inline]
fn untag(number: u64) -> i64 {
    (number >> 2).cast_signed() ^ -(number >> 1 & 1).cast_signed()
}

pub(super) fn number_size(number: u64) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

pub(super) fn put_number(mut number: u64, out: &mut Vec<u8>) {
    while number >= MORE.into() {
        out.push(number as u8 | MORE);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
pub(super) fn take_number(bytes: &mut &[u8]) -> u64 {
    read_number(|| bytes.split_off_first())
}

/// Takes a number that was written backwards off the end.
#[inline]
pub(super) fn take_last_number(bytes: &mut &[u8]) -> u64 {
    read_number(|| bytes.split_off_last())
}

#[inline]
fn read_number<'a>(mut next: impl FnMut() -> Option<&'a u8>) -> u64 {
    let (mut number, mut shift) = (0, 0);
    loop {
        let byte = *next().expect("a node holds whole numbers");
        number |= u64::from(byte & !MORE) << shift;
        if byte < MORE {
            return number;
        }
        shift += 7;
    }
}
