//! Zipmaps, in which Redis kept small hashes before 2.6: a count, and then fields and values that
//! each start with their length. A value may have unused bytes after it.

use crate::error::{Error, Result};

/// As a count it stands for any. As a length, it says that the next four bytes hold that.
const LONG: u8 = 0xfe;
const END: u8 = 0xff;

const DAMAGED: Error = Error::Damaged("a zipmap");

/// Gives `visit` each field and then its value.
pub(super) fn unpack(bytes: &[u8], mut visit: impl FnMut(&[u8]) -> Result) -> Result {
    let &[declared, ref body @ .., END] = bytes else { return Err(DAMAGED) };
    let (mut rest, mut count) = (body, 0_usize);
    // Like Valkey, it passes over whatever follows an early end.
    while rest.first().is_some_and(|&first| first != END) {
        let (field, value) = pair(&mut rest).ok_or(DAMAGED)?;
        visit(field)?;
        visit(value)?;
        count += 1;
    }
    if declared == LONG || usize::from(declared) == count { Ok(()) } else { Err(DAMAGED) }
}

fn pair<'a>(rest: &mut &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let len = length(rest)?;
    let field = rest.split_off(..len)?;
    let (len, &unused) = (length(rest)?, rest.split_off_first()?);
    let value = rest.split_off(..len)?;
    rest.split_off(..usize::from(unused))?;
    Some((field, value))
}

fn length(rest: &mut &[u8]) -> Option<usize> {
    match *rest.split_off_first()? {
        len @ ..LONG => Some(len.into()),
        _ => Some(u32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?) as usize),
    }
}
