//! What a script can reach.

use super::vm::{Result, Stack, State, Table, Value, Yielder};
use super::{evaluate, functions, library, readonly};

/// What is kept of the standard globals. Without `newproxy` there is no userdata, and so no `__gc`.
const STANDARD: &str = "_VERSION assert collectgarbage coroutine error gcinfo getmetatable ipairs load \
                        loadstring math next pairs pcall rawequal rawget rawset select setmetatable \
                        string table tonumber tostring type unpack xpcall";

/// The registry's view of the globals, which every chunk has as its own.
pub(super) const ENVIRONMENT: &str = "environment";

pub(super) fn create(yielder: &Yielder) -> Result<State> {
    create_with(yielder, furnish)
}

pub(super) fn create_for_libraries(yielder: &Yielder) -> Result<State> {
    create_with(yielder, |lua| {
        let standard = lua.subtable(Table::REGISTRY, "globals")?;
        let collect = lua.get(standard, "collectgarbage")?;
        furnish(lua)?;
        functions::prepare(lua, collect)
    })
}

fn create_with(yielder: &Yielder, furnish: fn(&mut Stack<'_>) -> Result) -> Result<State> {
    let mut state = State::new();
    state.enter(yielder, furnish)?;
    state.set_environment(ENVIRONMENT);
    Ok(state)
}

fn furnish(lua: &mut Stack<'_>) -> Result {
    let (standard, globals) = (lua.subtable(Table::REGISTRY, "globals")?, lua.table(0, 0)?);
    for name in STANDARD.split(' ') {
        let value = lua.get(standard, name)?;
        lua.set(globals, name, value)?;
    }
    let os = lua.subtable(standard, "os")?;
    let clock = lua.get(os, "clock")?;
    let os = lua.record("clock", clock)?;
    lua.set(globals, "os", os)?;

    library::install(lua, globals)?;
    evaluate::prepare(lua)?;
    let environment = readonly::protect(lua, globals)?;
    lua.set(Table::REGISTRY, ENVIRONMENT, Value::Table(environment))?;
    lua.set(Table::REGISTRY, "globals", globals)
}
