//! The libraries that Valkey adds to Lua, and our changes to the standard ones.

mod arguments;
pub(super) mod base;
mod bit;
mod cjson;
mod cmsgpack;
mod pattern;
mod random;
pub(super) mod register;
pub(super) mod server;
mod string;
mod structs;
pub(super) mod table;

use super::vm::{Native, Result, Stack, Table, Value};

/// The registry's table for whatever lasts only until the script ends.
pub(super) const SCRATCH: &str = "scratch";

type Install = fn(&mut Stack<'_>, Table<'_>) -> Result;

const LIBRARIES: [(&str, Install); 8] = [
    ("bit", bit::install),
    ("cjson", cjson::install),
    ("cmsgpack", cmsgpack::install),
    ("math", random::install),
    ("server", server::install),
    ("string", string::install),
    ("struct", structs::install),
    ("table", table::install),
];

pub(super) fn install(lua: &mut Stack<'_>, globals: Table<'_>) -> Result {
    base::install(lua, globals)?;
    for (name, install) in LIBRARIES {
        let library = match lua.get(globals, name)? {
            Value::Table(standard) => standard,
            _ => lua.table(0, 0)?,
        };
        install(lua, library)?;
        lua.set(globals, name, library)?;
    }
    Ok(())
}

pub(super) fn scratch<'a>(lua: &mut Stack<'a>) -> Result<Table<'a>> {
    lua.subtable(Table::REGISTRY, SCRATCH)
}

/// Adds functions that all capture the same value.
pub(super) fn define(
    lua: &mut Stack<'_>,
    library: Table<'_>,
    captured: Value<'_>,
    functions: &[(&str, Native)],
) -> Result {
    functions.iter().try_for_each(|&(name, native)| {
        lua.scope(|lua| lua.function(native, captured).and_then(|it| lua.set(library, name, it)))
    })
}

/// Puts functions in front of the standard ones, which must have no upvalues.
pub(super) fn guard(lua: &mut Stack<'_>, library: Table<'_>, guards: &[(&str, Native)]) -> Result {
    guards.iter().try_for_each(|&(name, native)| {
        let standard = lua.get(library, name)?;
        define(lua, library, standard, &[(name, native)])
    })
}
