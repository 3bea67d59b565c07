//! `bit`: operations on 32-bit integers.

use super::define;
use crate::interpreter::vm::{Native, Result, Return, Stack, Table, Value};

const FUNCTIONS: &[(&str, Native)] = &[
    ("tobit", |lua| unary(lua, |bits| bits)),
    ("bnot", |lua| unary(lua, |bits| !bits)),
    ("bswap", |lua| unary(lua, u32::swap_bytes)),
    ("band", |lua| fold(lua, |a, b| a & b)),
    ("bor", |lua| fold(lua, |a, b| a | b)),
    ("bxor", |lua| fold(lua, |a, b| a ^ b)),
    ("lshift", |lua| shift(lua, u32::wrapping_shl)),
    ("rshift", |lua| shift(lua, u32::wrapping_shr)),
    ("arshift", |lua| shift(lua, |bits, by| (bits as i32).wrapping_shr(by) as u32)),
    ("rol", |lua| shift(lua, u32::rotate_left)),
    ("ror", |lua| shift(lua, u32::rotate_right)),
    ("tohex", to_hex),
];

pub(super) fn install(lua: &mut Stack<'_>, library: Table<'_>) -> Result {
    define(lua, library, Value::Nil, FUNCTIONS)
}

fn bits(lua: &mut Stack<'_>, position: usize) -> Result<u32> {
    Ok(lua.number_arg(position)?.round_ties_even() as i64 as u32)
}

fn unary(lua: &mut Stack<'_>, apply: fn(u32) -> u32) -> Result<Return> {
    let result = apply(bits(lua, 1)?);
    lua.result(result as i32)
}

fn shift(lua: &mut Stack<'_>, apply: fn(u32, u32) -> u32) -> Result<Return> {
    let result = apply(bits(lua, 1)?, bits(lua, 2)?);
    lua.result(result as i32)
}

fn fold(lua: &mut Stack<'_>, apply: fn(u32, u32) -> u32) -> Result<Return> {
    let mut result = bits(lua, 1)?;
    for position in 2..=lua.arg_count() {
        result = apply(result, bits(lua, position)?);
    }
    lua.result(result as i32)
}

/// A negative width asks for upper case.
fn to_hex(lua: &mut Stack<'_>) -> Result<Return> {
    let value = bits(lua, 1)?;
    let width = if lua.arg_count() < 2 { 8 } else { bits(lua, 2)? as i32 };
    let digits = if width < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    lua.result(&digits[8 - width.unsigned_abs().min(8) as usize..])
}
