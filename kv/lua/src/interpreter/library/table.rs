//! Keeping `table`'s functions interruptible.

use super::guard;
use crate::interpreter::vm::{Error, Result, Return, Stack, Table, Value};

/// The longest sequence to sort in one go. The worst case is quadratic.
const MAX_PLAIN_SORT: usize = 1000;

/// The most elements that `insert` or `remove` may shift: more than fit in memory. Only a table with
/// holes, or a position far below zero, can ask for more.
const MAX_SHIFT: f64 = (1 << 26) as f64;

/// Sorting through a Lua function runs instructions, which the hook counts.
const ORDER: &[u8] = b"local less = ...
if less then return function(a, b) return (less(a, b)) end end
return function(a, b) return a < b end";

pub(super) fn install(lua: &mut Stack<'_>, library: Table<'_>) -> Result {
    guard(lua, library, &[("sort", sort), ("remove", remove)])
}

fn sort(lua: &mut Stack<'_>) -> Result<Return> {
    let (table, less) = (lua.table_arg(1)?, lua.arg(2));
    let len = lua.len(table);
    if len <= MAX_PLAIN_SORT || !matches!(less, Value::Nil | Value::Function(_)) {
        return lua.spend(len * 256).map(|()| Return::Standard);
    }
    let order = lua.compile(ORDER, b"=table.sort")?.map_err(|reason| lua.throw(reason))?;
    lua.call(order, &[less])?;
    Ok(Return::StandardWith(2))
}

fn remove(lua: &mut Stack<'_>) -> Result<Return> {
    if lua.number(lua.arg(2))?.is_some_and(|position| position >= 1.0) {
        check_shift(lua)?;
    }
    Ok(Return::Standard)
}

pub(crate) fn check_insert(lua: &mut Stack<'_>) -> Result {
    if lua.arg_count() == 3 { check_shift(lua) } else { Ok(()) }
}

fn check_shift(lua: &mut Stack<'_>) -> Result {
    let (table, position) = (lua.table_arg(1)?, lua.number_arg(2)?);
    let shift = lua.len(table) as f64 - position;
    // Lua would wrap a position that does not fit.
    if shift > MAX_SHIFT || position > i32::MAX.into() {
        return Err(Error::argument(2, "position out of bounds"));
    }
    lua.spend(shift as usize * 16)
}
