//! `cmsgpack`: MessagePack without its binary and extension types.

use super::define;
use crate::interpreter::vm::{Error, Native, Result, Return, Stack, Table, Value};

/// As in Valkey, a table that is nested deeper is packed as nil.
const MAX_PACK_DEPTH: usize = 16;

const MAX_UNPACK_DEPTH: usize = 1000;

const NIL: u8 = 0xc0;

const FUNCTIONS: &[(&str, Native)] = &[
    ("pack", pack),
    ("unpack", |lua| unpack(lua, 0, 0)),
    ("unpack_one", |lua| lua.integer_arg_or(2, 0).and_then(|offset| unpack(lua, 1, offset))),
    ("unpack_limit", |lua| {
        let (limit, offset) = (lua.integer_arg(2)?, lua.integer_arg_or(3, 0)?);
        unpack(lua, limit, offset)
    }),
];

pub(super) fn install(lua: &mut Stack<'_>, library: Table<'_>) -> Result {
    lua.set(library, "_NAME", "cmsgpack")?;
    lua.set(library, "_VERSION", "lua-cmsgpack 0.4.0")?;
    define(lua, library, Value::Nil, FUNCTIONS)
}

fn pack(lua: &mut Stack<'_>) -> Result<Return> {
    if lua.arg_count() == 0 {
        return Err(Error::argument(0, "MessagePack pack needs input."));
    }
    let mut out = Vec::new();
    (1..=lua.arg_count()).try_for_each(|position| write(lua, lua.arg(position), 0, &mut out))?;
    lua.result(&*out)
}

fn write(lua: &mut Stack<'_>, value: Value<'_>, depth: usize, out: &mut Vec<u8>) -> Result {
    lua.require(out.len())?;
    lua.spend(16)?;
    match value {
        Value::Boolean(value) => out.push(0xc2 + u8::from(value)),
        Value::Number(number) => write_number(number, out),
        Value::String(text) => {
            match text.len() as u64 {
                len @ ..32 => out.push(0xa0 | len as u8),
                len => write_sized(0xd9, &[1, 2, 4], len, u64::BITS - len.leading_zeros(), out),
            }
            lua.append(out, text)?;
        }
        Value::Table(table) if depth < MAX_PACK_DEPTH => write_table(lua, table, depth + 1, out)?,
        _ => out.push(NIL),
    }
    Ok(())
}

/// Writes `value` in the first of `widths` that has `bits`. Their markers count up from `marker`.
fn write_sized(marker: u8, widths: &[usize], value: u64, bits: u32, out: &mut Vec<u8>) {
    let index = widths.partition_point(|width| width * 8 < bits as usize).min(widths.len() - 1);
    out.push(marker + index as u8);
    out.extend_from_slice(&value.to_be_bytes()[8 - widths[index]..]);
}

fn write_number(number: f64, out: &mut Vec<u8>) {
    const WIDTHS: &[usize] = &[1, 2, 4, 8];
    if number.fract() == 0.0 && (i64::MIN as f64..i64::MAX as f64).contains(&number) {
        match number as i64 {
            small @ -32..128 => out.push(small as u8),
            value @ 0.. => write_sized(0xcc, WIDTHS, value as u64, 64 - value.leading_zeros(), out),
            value => write_sized(0xd0, WIDTHS, value as u64, 65 - value.leading_ones(), out),
        }
    } else if f64::from(number as f32) == number {
        write_sized(0xca, &[4], (number as f32).to_bits().into(), 32, out);
    } else {
        write_sized(0xcb, &[8], number.to_bits(), 64, out);
    }
}

fn write_table(lua: &mut Stack<'_>, table: Table<'_>, depth: usize, out: &mut Vec<u8>) -> Result {
    let (mut len, mut last, mut has_only_indices) = (0_u64, 0.0, true);
    lua.for_each(table, |_, key, _| {
        len += 1;
        match key {
            Value::Number(index @ 1.0..) if index.fract() == 0.0 => last = index.max(last),
            _ => has_only_indices = false,
        }
        Ok(())
    })?;
    let is_array = has_only_indices && last == len as f64;
    let (short, long) = if is_array { (0x90, 0xdc) } else { (0x80, 0xde) };
    match len {
        ..16 => out.push(short | len as u8),
        _ => write_sized(long, &[2, 4], len, u64::BITS - len.leading_zeros(), out),
    }
    if is_array {
        return (1..=len as usize).try_for_each(|index| {
            lua.scope(|lua| lua.get(table, index).and_then(|item| write(lua, item, depth, out)))
        });
    }
    lua.for_each(table, |lua, key, value| {
        len -= 1;
        write(lua, key, depth, out)?;
        write(lua, value, depth, out)
    })?;
    // The header promised the entries that a weak table has lost since. These unpack to nothing.
    (0..len).for_each(|_| out.extend([0xa0, NIL]));
    Ok(())
}

/// With a limit or an offset, the first result is the offset to go on from, or -1 at the end.
fn unpack(lua: &mut Stack<'_>, limit: i64, offset: i64) -> Result<Return> {
    let packed = lua.string_arg(1)?;
    if offset < 0 || limit < 0 {
        return Err(Error::Message(format!(
            "Invalid request to unpack with offset of {offset} and limit of {limit}."
        )));
    }
    let mut input = packed.get(offset as usize..).ok_or_else(|| {
        Error::Message(format!("Start offset {offset} greater than input length {}.", packed.len()))
    })?;
    let is_whole = limit == 0 && offset == 0;
    let (values, mut count) = (lua.table(0, 0)?, 0_i64);
    while !input.is_empty() && (is_whole || count < limit) {
        count += 1;
        lua.scope(|lua| read(lua, &mut input, 0).and_then(|value| lua.set(values, count, value)))?;
    }
    if !is_whole {
        lua.push(if input.is_empty() { -1 } else { (packed.len() - input.len()) as i64 })?;
    }
    for index in 1..=count {
        lua.get(values, index).map_err(|_| {
            Error::message(
                "stack overflow (too many return values at once; use unpack_one or unpack_limit \
                 instead.)",
            )
        })?;
    }
    Ok(Return::Top(count as usize + usize::from(!is_whole)))
}

fn take<'a>(input: &mut &'a [u8], len: u64) -> Result<&'a [u8]> {
    input.split_off(..len as usize).ok_or_else(|| Error::message("Missing bytes in input."))
}

/// Reads an integer of `1 << scale` bytes.
fn unsigned(input: &mut &[u8], scale: u8) -> Result<u64> {
    Ok(take(input, 1 << scale)?.iter().fold(0, |value, &byte| value << 8 | u64::from(byte)))
}

fn read<'a>(lua: &mut Stack<'a>, input: &mut &[u8], depth: usize) -> Result<Value<'a>> {
    let marker = take(input, 1)?[0];
    let len = match marker {
        0x00..=0x7f | 0xe0.. => return Ok(i32::from(marker as i8).into()),
        NIL => return Ok(Value::Nil),
        0xc2 | 0xc3 => return Ok((marker == 0xc3).into()),
        0xca => return Ok(f64::from(f32::from_bits(unsigned(input, 2)? as u32)).into()),
        0xcb => return Ok(f64::from_bits(unsigned(input, 3)?).into()),
        // Valkey too reads the largest of these as negative.
        0xcc..=0xcf => return Ok((unsigned(input, marker - 0xcc)? as i64).into()),
        0xd0..=0xd3 => {
            let unused = 64 - (8 << (marker - 0xd0));
            return Ok(((unsigned(input, marker - 0xd0)? << unused) as i64 >> unused).into());
        }
        0x80..=0x9f => u64::from(marker & 0x0f),
        0xa0..=0xbf => u64::from(marker & 0x1f),
        0xd9..=0xdb => unsigned(input, marker - 0xd9)?,
        0xdc..=0xdf => unsigned(input, 1 + marker % 2)?,
        _ => return Err(Error::message("Bad data format in input.")),
    };
    if matches!(marker, 0xa0..=0xbf | 0xd9..=0xdb) {
        return lua.push(take(input, len)?);
    }
    if depth == MAX_UNPACK_DEPTH {
        return Err(Error::Message(format!("Input is nested more than {MAX_UNPACK_DEPTH} deep.")));
    }
    let (table, is_array) = (lua.table(0, 0)?, matches!(marker, 0x90..=0x9f | 0xdc | 0xdd));
    for index in 1..=len as usize {
        lua.scope(|lua| {
            let key = if is_array { index.into() } else { read(lua, input, depth + 1)? };
            read(lua, input, depth + 1).and_then(|value| lua.set(table, key, value))
        })?;
    }
    Ok(table.into())
}
