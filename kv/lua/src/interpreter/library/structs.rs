//! `struct`: values to and from the layouts of C.

use super::define;
use crate::interpreter::to_resp::until_nul;
use crate::interpreter::vm::{Error, Result, Return, Stack, Table, Value};

const MAX_INTEGER_SIZE: usize = 32;

pub(super) fn install(lua: &mut Stack<'_>, library: Table<'_>) -> Result {
    define(lua, library, Value::Nil, &[("pack", pack), ("unpack", unpack), ("size", size)])
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// With a size of zero it is the whole string, or has the length that was read before it.
    Chars,
    /// Ends with a NUL.
    Terminated,
}

struct Field {
    kind: Kind,
    size: usize,
    /// The bytes of padding before it.
    gap: usize,
    is_big_endian: bool,
}

struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    align: usize,
}

impl<'a> Format<'a> {
    fn new(lua: &mut Stack<'a>) -> Result<Self> {
        let rest = until_nul(lua.string_arg(1)?);
        Ok(Self { rest, is_big_endian: cfg!(target_endian = "big"), align: 1 })
    }

    /// The next field, which comes after `offset` bytes.
    fn next(&mut self, lua: &Stack<'_>, offset: usize) -> Result<Option<Field>> {
        while let Some(&option) = self.rest.split_off_first() {
            lua.spend(16)?;
            let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.number(4)? {
                    size @ ..=MAX_INTEGER_SIZE => (integer, size),
                    size => {
                        return Err(Error::Message(format!(
                            "integral size {size} is larger than limit of {MAX_INTEGER_SIZE}"
                        )));
                    }
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Chars, self.number(1)?),
                b's' => (Kind::Terminated, 0),
                _ => {
                    self.control(option)?;
                    continue;
                }
            };
            let align = if kind == Kind::Chars { 1 } else { size.clamp(1, self.align) };
            let gap = (align - (offset & (align - 1))) & (align - 1);
            return Ok(Some(Field { kind, size, gap, is_big_endian: self.is_big_endian }));
        }
        Ok(None)
    }

    fn control(&mut self, option: u8) -> Result {
        match option {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => match self.number(8)? {
                align if align.is_power_of_two() => self.align = align,
                align => {
                    return Err(Error::Message(format!("alignment {align} is not a power of 2")));
                }
            },
            _ => {
                let option = char::from(option);
                return Err(Error::Argument(1, format!("invalid format option '{option}'")));
            }
        }
        Ok(())
    }

    fn number(&mut self, default: usize) -> Result<usize> {
        let mut number = None;
        while let [digit @ b'0'..=b'9', rest @ ..] = self.rest {
            let next = number.unwrap_or(0) * 10 + usize::from(digit - b'0');
            if next > i32::MAX as usize {
                return Err(Error::message("integral size overflow"));
            }
            (number, self.rest) = (Some(next), rest);
        }
        Ok(number.unwrap_or(default))
    }
}

impl Field {
    fn write(&self, number: f64, out: &mut Vec<u8>) {
        let bits = match (self.kind, self.size) {
            (Kind::Float, 4) => (number as f32).to_bits().into(),
            (Kind::Float, _) => number.to_bits(),
            _ if number < 0.0 => number as i64 as u64,
            _ => number as u64,
        };
        let start = out.len();
        out.extend(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(self.size));
        if self.is_big_endian {
            out[start..].reverse();
        }
    }

    fn read(&self, bytes: &[u8]) -> f64 {
        let append = |bits: u64, &byte| bits << 8 | u64::from(byte);
        let bits = match self.is_big_endian {
            true => bytes.iter().fold(0, append),
            false => bytes.iter().rfold(0, append),
        };
        match (self.kind, self.size) {
            (Kind::Float, 4) => f32::from_bits(bits as u32).into(),
            (Kind::Float, _) => f64::from_bits(bits),
            (Kind::Signed, size) => {
                let unused = 64 - 8 * size.clamp(1, 8);
                ((bits << unused) as i64 >> unused) as f64
            }
            _ => bits as f64,
        }
    }
}

fn pack(lua: &mut Stack<'_>) -> Result<Return> {
    let (mut format, mut out, mut position) = (Format::new(lua)?, Vec::new(), 1);
    while let Some(field) = format.next(lua, out.len())? {
        lua.append(&mut out, &[0; MAX_INTEGER_SIZE][..field.gap])?;
        position += usize::from(field.kind != Kind::Padding);
        match field.kind {
            Kind::Padding => out.push(0),
            Kind::Chars | Kind::Terminated => lua.scope(|lua| {
                let text = lua.string_arg(position)?;
                let text = if field.size == 0 { Some(text) } else { text.get(..field.size) };
                // Valkey too blames the argument after it.
                lua.append(
                    &mut out,
                    text.ok_or_else(|| Error::argument(position + 1, "string too short"))?,
                )?;
                out.extend((field.kind == Kind::Terminated).then_some(0));
                Ok(())
            })?,
            _ => field.write(lua.number_arg(position)?, &mut out),
        }
    }
    lua.result(&*out)
}

fn unpack(lua: &mut Stack<'_>) -> Result<Return> {
    let (mut format, data) = (Format::new(lua)?, lua.string_arg(2)?);
    let start @ 1.. = lua.integer_arg_or(3, 1)? else {
        return Err(Error::argument(3, "offset must be 1 or greater"));
    };
    let too_short = || Error::argument(2, "data string too short");
    let (mut offset, mut values) = (start as usize - 1, Vec::new());
    while let Some(field) = format.next(lua, offset)? {
        offset += field.gap;
        let rest = data.get(offset..).ok_or_else(too_short)?;
        let size = match (field.kind, field.size) {
            (Kind::Chars, 0) => {
                let size = lua.number(values.pop().unwrap_or(Value::Nil))?;
                let size =
                    size.ok_or_else(|| Error::message("format 'c0' needs a previous size"))?;
                usize::try_from(size as i64).map_err(|_| too_short())?
            }
            (Kind::Terminated, _) => {
                let end = memchr::memchr(0, rest);
                end.ok_or_else(|| Error::message("unfinished string in data"))? + 1
            }
            (_, size) => size,
        };
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        values.extend(match field.kind {
            Kind::Padding => None::<Value<'_>>,
            Kind::Chars => Some(bytes.into()),
            Kind::Terminated => Some(bytes[..size - 1].into()),
            _ => Some(field.read(bytes).into()),
        });
        lua.require(size_of_val(&*values))?;
        offset += size;
    }
    values.push((offset + 1).into());
    lua.results(&values)
}

fn size(lua: &mut Stack<'_>) -> Result<Return> {
    let (mut format, mut size) = (Format::new(lua)?, 0);
    while let Some(field) = format.next(lua, size)? {
        size += match (field.kind, field.size) {
            (Kind::Terminated, _) => {
                return Err(Error::argument(1, "option 's' has no fixed size"));
            }
            (Kind::Chars, 0) => return Err(Error::argument(1, "option 'c0' has no fixed size")),
            _ => field.gap + field.size,
        };
    }
    lua.result(size)
}
