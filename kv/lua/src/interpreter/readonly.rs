//! Read-only globals and libraries, so that no script leaves anything for the next.
//!
//! Lua has no such tables. A script gets an empty view, whose metatable leads to the contents, and
//! the functions that bypass metatables are taught about views.

use super::library::{define, guard};
use super::vm::{Error, Result, Return, Stack, Table, Value};

/// The registry's table from each view to its contents.
const VIEWS: &str = "views";

const REFUSAL: &str = "Attempt to modify a readonly table";

/// Returns the view of `globals`, once every table that can be reached from there is a view too.
pub(super) fn protect<'a>(lua: &mut Stack<'a>, globals: Table<'_>) -> Result<Table<'a>> {
    let views = lua.table(0, 0)?;
    lua.set(Table::REGISTRY, VIEWS, views)?;

    let (plain_next, table) = (lua.get(globals, "next")?, lua.subtable(globals, "table")?);
    guard(lua, globals, &[("rawset", write), ("setmetatable", write)])?;
    guard(lua, globals, &[("next", read), ("rawget", read)])?;
    guard(lua, table, &[("insert", insert)])?;
    let (iterators, next) = (lua.record("plain", plain_next)?, lua.get(globals, "next")?);
    lua.set(iterators, "view", next)?;
    define(lua, globals, iterators.into(), &[("pairs", pairs)])?;

    lua.for_each(globals, |lua, name, value| {
        let Value::Table(library) = value else { return Ok(()) };
        let view = view(lua, library, false.into())?;
        lua.set(globals, name, view)
    })?;
    let server = lua.get(globals, "server")?;
    lua.set(globals, "redis", server)?;

    if let Some(strings) = lua.metatable("".into())? {
        let library = lua.get(globals, "string")?;
        let shown = shown_metatable(lua, library)?;
        lua.set(strings, "__metatable", shown)?;
    }

    let environment = strict_view(lua, globals)?;
    lua.set(globals, "_G", environment)?;
    Ok(environment)
}

/// A view in which it is an error to read what does not exist.
pub(super) fn strict_view<'a>(lua: &mut Stack<'a>, contents: Table<'_>) -> Result<Table<'a>> {
    let missing = lua.function(missing_global, Value::Nil)?;
    let (strict, shown) = (lua.record("__index", missing)?, shown_metatable(lua, missing)?);
    lua.set_metatable(contents, strict)?;
    view(lua, contents, shown.into())
}

/// The table behind a view.
pub(super) fn contents<'a>(lua: &mut Stack<'a>, view: Table<'_>) -> Result<Table<'a>> {
    let metatable = metatable_of(lua, view)?;
    lua.subtable(metatable, "__index")
}

/// From now on, indexing `view` finds what is in `contents`.
pub(super) fn redirect(lua: &mut Stack<'_>, view: Table<'_>, contents: Table<'_>) -> Result {
    let metatable = metatable_of(lua, view)?;
    lua.set(metatable, "__index", contents)
}

fn metatable_of<'a>(lua: &mut Stack<'a>, view: Table<'_>) -> Result<Table<'a>> {
    lua.metatable(view.into())?.ok_or_else(|| Error::message("the table is no view"))
}

/// `getmetatable` of the view gives `shown`.
fn view<'a>(lua: &mut Stack<'a>, contents: Table<'_>, shown: Value<'_>) -> Result<Table<'a>> {
    let (view, metatable) = (lua.table(0, 0)?, lua.record("__index", contents)?);
    define(lua, metatable, Value::Nil, &[("__newindex", |_| Err(Error::message(REFUSAL)))])?;
    lua.set(metatable, "__metatable", shown)?;
    lua.set_metatable(view, metatable)?;
    let views = lua.subtable(Table::REGISTRY, VIEWS)?;
    lua.set(views, view, contents)?;
    Ok(view)
}

fn shown_metatable<'a>(lua: &mut Stack<'a>, index: Value<'_>) -> Result<Table<'a>> {
    let contents = lua.record("__index", index)?;
    view(lua, contents, false.into())
}

/// Whether the first argument is a view. If so, its contents are left on top.
fn is_view(lua: &mut Stack<'_>) -> Result<bool> {
    let table @ Value::Table(_) = lua.arg(1) else { return Ok(false) };
    if lua.metatable(table)?.is_none() {
        return Ok(false);
    }
    let views = lua.subtable(Table::REGISTRY, VIEWS)?;
    Ok(!lua.get(views, table)?.is_nil())
}

fn read(lua: &mut Stack<'_>) -> Result<Return> {
    Ok(if is_view(lua)? { Return::StandardWith(1) } else { Return::Standard })
}

fn write(lua: &mut Stack<'_>) -> Result<Return> {
    if is_view(lua)? { Err(lua.throw(REFUSAL)) } else { Ok(Return::Standard) }
}

fn insert(lua: &mut Stack<'_>) -> Result<Return> {
    super::library::table::check_insert(lua)?;
    write(lua)
}

fn pairs(lua: &mut Stack<'_>) -> Result<Return> {
    let (table, kind) = (lua.table_arg(1)?, if is_view(lua)? { "view" } else { "plain" });
    let iterators = lua.captured_table()?;
    let next = lua.get(iterators, kind)?;
    lua.results(&[next, table.into(), Value::Nil])
}

fn missing_global(lua: &mut Stack<'_>) -> Result<Return> {
    let name = lua.string_arg(2)?;
    let name = String::from_utf8_lossy(&name[..name.len().min(1 << 10)]);
    Err(Error::Message(format!("Script attempted to access nonexistent global variable '{name}'")))
}
