//! `math.random` and `math.randomseed`.
//!
//! The generator is POSIX's `lrand48`, so that a seed gives the same numbers as in Valkey.

use super::{define, scratch};
use crate::interpreter::vm::{Error, Result, Return, Stack, Table, Value};

/// In the scratch table. A double holds its 48 bits exactly.
const STATE: &str = "random";

pub(super) fn install(lua: &mut Stack<'_>, library: Table<'_>) -> Result {
    define(lua, library, Value::Nil, &[("random", random), ("randomseed", seed)])
}

fn seed(lua: &mut Stack<'_>) -> Result<Return> {
    let (seed, scratch) = (lua.integer_arg(1)? as u32, scratch(lua)?);
    lua.set(scratch, STATE, i64::from(seed) << 16 | 0x330e)?;
    Ok(Return::Top(0))
}

fn random(lua: &mut Stack<'_>) -> Result<Return> {
    const MAX: u64 = i32::MAX as u64;

    let scratch = scratch(lua)?;
    let state = match lua.get(scratch, STATE)? {
        Value::Number(state) => state as u64,
        _ => fastrand::u64(..),
    };
    let state = state.wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) % (1 << 48);
    lua.set(scratch, STATE, state as f64)?;
    let fraction = ((state >> 17) % MAX) as f64 / MAX as f64;

    let (low, high) = match lua.arg_count() {
        0 => return lua.result(fraction),
        1 => (1.0, lua.number_arg(1)?.trunc()),
        2 => (lua.number_arg(1)?.trunc(), lua.number_arg(2)?.trunc()),
        _ => return Err(Error::message("wrong number of arguments")),
    };
    if low > high {
        return Err(Error::argument(lua.arg_count(), "interval is empty"));
    }
    lua.result((fraction * (high - low + 1.0)).floor() + low)
}
