//! The global functions that differ from Lua's own.

use super::{define, guard, scratch};
use crate::interpreter::vm::{Error, Result, Return, Stack, Table, Value};

/// In the scratch table, once a script has called `collectgarbage`.
const COLLECTOR: &str = "collector";

pub(super) fn install(lua: &mut Stack<'_>, globals: Table<'_>) -> Result {
    guard(lua, globals, &[("pcall", pcall), ("xpcall", xpcall), ("collectgarbage", collect)])?;
    define(
        lua,
        globals,
        Value::Nil,
        &[("load", load), ("loadstring", loadstring), ("unpack", unpack)],
    )
}

/// As in Valkey, an error reply is caught as its text.
fn pcall(_: &mut Stack<'_>) -> Result<Return> {
    Ok(Return::StandardThen(|lua| {
        if let (Value::Boolean(false), Value::Table(raised)) = (lua.arg(1), lua.arg(2)) {
            return match lua.get(raised, "err")? {
                text @ (Value::String(_) | Value::Number(_)) => lua.results(&[false.into(), text]),
                _ => lua.results(&[false.into(), raised.into()]),
            };
        }
        Ok(Return::Top(lua.arg_count()))
    }))
}

/// A handler for the hook's own error would run with hooks off, so a killed script's is skipped.
fn xpcall(lua: &mut Stack<'_>) -> Result<Return> {
    let handler @ Value::Function(_) = lua.arg(2) else { return Ok(Return::Standard) };
    let unless_killed = |lua: &mut Stack<'_>| match lua.spend(0) {
        Ok(()) => lua.call(lua.captured(), &[lua.arg(1)]).and_then(|result| lua.result(result)),
        Err(_) => Ok(Return::Top(0)),
    };
    lua.function(unless_killed, handler)?;
    Ok(Return::StandardWith(2))
}

fn collect(lua: &mut Stack<'_>) -> Result<Return> {
    let scratch = scratch(lua)?;
    lua.set(scratch, COLLECTOR, true)?;
    // It may visit the whole heap.
    lua.spend(usize::MAX)?;
    Ok(Return::Standard)
}

/// So that a script which stops the collector does not stop it for the next.
pub(crate) fn restore_collector(lua: &mut Stack<'_>) -> Result {
    let scratch = scratch(lua)?;
    if lua.get(scratch, COLLECTOR)?.is_truthy() {
        lua.reset_collector();
    }
    Ok(())
}

fn loadstring(lua: &mut Stack<'_>) -> Result<Return> {
    let code = lua.string_arg(1)?;
    let name = if lua.arg(2).is_nil() { code } else { lua.string_arg(2)? };
    compile(lua, code, name)
}

fn load(lua: &mut Stack<'_>) -> Result<Return> {
    let name = if lua.arg(2).is_nil() { b"=(load)" } else { lua.string_arg(2)? };
    let reader @ Value::Function(_) = lua.arg(1) else { return Err(lua.mismatch(1, "function")) };
    let (mut code, problem) = (Vec::new(), lua.table(0, 0)?);
    let mut read = |lua: &mut Stack<'_>| match lua
        .holding(code.len(), |lua| lua.try_call(reader, &[], None))?
    {
        Ok(Value::Nil | Value::String([])) => Ok(false),
        Ok(piece) => match lua.text(piece)? {
            Some(piece) => lua.append(&mut code, piece).map(|()| true),
            None => lua.set(problem, 1, "reader function must return a string").map(|()| false),
        },
        Err(raised) => lua.set(problem, 1, raised).map(|()| false),
    };
    while lua.scope(&mut read)? {}
    match lua.get(problem, 1)? {
        Value::Nil => compile(lua, &code, name),
        problem => lua.results(&[Value::Nil, problem]),
    }
}

fn compile(lua: &mut Stack<'_>, code: &[u8], name: &[u8]) -> Result<Return> {
    match lua.compile(code, name)? {
        Ok(function) => lua.result(function),
        Err(reason) => lua.results(&[Value::Nil, reason]),
    }
}

/// Lua's own overflows an integer on a very wide range.
fn unpack(lua: &mut Stack<'_>) -> Result<Return> {
    let table = lua.table_arg(1)?;
    let range = lua.integer_arg_or(2, 1)?..=lua.integer_arg_or(3, lua.len(table) as i64)?;
    let mut count = 0;
    for index in range {
        lua.get(table, index).map_err(|_| Error::message("too many results to unpack"))?;
        count += 1;
    }
    Ok(Return::Top(count))
}
