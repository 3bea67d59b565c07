//! A command's reply, as a Lua value.
//!
//! It is read from the wire format, because scripts can tell RESP2's nulls from RESP3's.

use memchr::memchr;

use super::library::server::IS_COUNTED;
use super::vm::{Error, Result, Stack, Value};

/// Reads one value from the front of `input`, which our own encoder wrote.
pub(super) fn decode<'a>(lua: &mut Stack<'a>, input: &mut &[u8]) -> Result<Value<'a>> {
    let end = memchr(b'\r', input).ok_or_else(malformed)?;
    let (&marker, line) = take(input, end)?.split_first().ok_or_else(malformed)?;
    let table = match marker {
        b'$' | b'*' if line == b"-1" => return Ok(false.into()),
        b'_' => return Ok(Value::Nil),
        b'#' => return Ok((line == b"t").into()),
        b':' => return parse::<i64>(line).map(Value::from),
        b'$' => return lua.push(take(input, parse(line)?)?),
        b'+' => lua.record("ok", line)?,
        b',' => lua.record("double", parse::<f64>(line)?)?,
        b'(' => lua.record("big_number", line)?,
        b'-' => {
            let error = lua.record("err", line)?;
            lua.set(error, IS_COUNTED, true)?;
            error
        }
        b'=' => {
            let payload = take(input, parse(line)?)?;
            let (format, text) = payload.split_at_checked(4).ok_or_else(malformed)?;
            let fields = lua.record("string", text)?;
            lua.set(fields, "format", &format[..3])?;
            lua.record("verbatim_string", fields)?
        }
        b'*' | b'>' => {
            let len = parse(line)?;
            let array = lua.table(len, 0)?;
            for index in 1..=len {
                lua.scope(|lua| decode(lua, input).and_then(|item| lua.set(array, index, item)))?;
            }
            array
        }
        b'%' | b'~' => {
            let len = parse(line)?;
            let entries = lua.table(0, len)?;
            for _ in 0..len {
                lua.scope(|lua| {
                    let key = decode(lua, input)?;
                    let value = if marker == b'%' { decode(lua, input)? } else { true.into() };
                    lua.set(entries, key, value)
                })?;
            }
            lua.record(if marker == b'%' { "map" } else { "set" }, entries)?
        }
        _ => return Err(malformed()),
    };
    Ok(table.into())
}

/// Takes `len` bytes, and the line end after them.
fn take<'a>(input: &mut &'a [u8], len: usize) -> Result<&'a [u8]> {
    Ok(&input.split_off(..len + 2).ok_or_else(malformed)?[..len])
}

fn parse<T: std::str::FromStr>(line: &[u8]) -> Result<T> {
    str::from_utf8(line).ok().and_then(|text| text.parse().ok()).ok_or_else(malformed)
}

fn malformed() -> Error {
    Error::Reply("ERR the command gave no reply that a script can take")
}
