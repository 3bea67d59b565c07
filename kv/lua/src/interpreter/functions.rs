//! A library's way through an interpreter: compiled, run to register its functions, and called.
//!
//! Under a library's number the registry has first its body, and then its functions.

use super::evaluate::{self, begin, describe, settle};
use super::library::register;
use super::vm::{Result, Stack, Table, Value};
use super::{readonly, sandbox};
use crate::{Failure, Function, Inputs, Order, Outcome, Source};

/// The registry's `collectgarbage`. Unlike a string, this key can be made when memory is full.
const COLLECT: bool = true;

/// The registry's table of what a library's body can reach.
const RESTRICTED: &str = "restricted";

/// What a body has of `server`, besides `register_function`.
const KEPT: &str = "log LOG_DEBUG LOG_VERBOSE LOG_NOTICE LOG_WARNING REDIS_VERSION \
                    REDIS_VERSION_NUM VALKEY_VERSION VALKEY_VERSION_NUM SERVER_NAME";

/// Adds to a sandbox what libraries need. `collect` is the standard `collectgarbage`.
pub(super) fn prepare(lua: &mut Stack<'_>, collect: Value<'_>) -> Result {
    lua.set(Table::REGISTRY, COLLECT, collect)?;
    let globals = lua.subtable(Table::REGISTRY, "globals")?;
    let whole = lua.subtable(globals, "server")?;
    let (whole, server) = (readonly::contents(lua, whole)?, lua.table(0, 0)?);
    for name in KEPT.split(' ') {
        let value = lua.get(whole, name)?;
        lua.set(server, name, value)?;
    }
    register::install(lua, server)?;
    let server = readonly::strict_view(lua, server)?;
    let restricted = lua.record("server", server)?;
    lua.set(restricted, "redis", server)?;
    let restricted = readonly::strict_view(lua, restricted)?;
    lua.set(Table::REGISTRY, RESTRICTED, restricted)
}

pub(super) fn carry_out(lua: &mut Stack<'_>, order: Order, found: &mut Vec<Function>) -> Outcome {
    let done = |()| Ok(Vec::new());
    settle(match order {
        Order::Compile(number, source) => compile(lua, number, &source),
        Order::Register(number) => run_body(lua, number, found),
        Order::Call(number, index, inputs) => call(lua, number, index, inputs),
        Order::Unload(number) => lua.set(Table::REGISTRY, number, Value::Nil).map(done),
        Order::Collect => collect(lua).map(done),
    })
}

fn compile(lua: &mut Stack<'_>, number: i64, source: &Source) -> Result<Outcome> {
    match lua.compile(source.code(), b"@user_function")? {
        Ok(body) => lua.set(Table::REGISTRY, number, body).map(|()| Ok(Vec::new())),
        Err(reason) => {
            let reason = lua.text(reason)?.unwrap_or_default();
            Ok(Err(Failure::new([b"ERR Error compiling function: ", reason].concat())))
        }
    }
}

fn run_body(lua: &mut Stack<'_>, number: i64, found: &mut Vec<Function>) -> Result<Outcome> {
    begin(lua)?;
    reach(lua, RESTRICTED)?;
    let (body, registrations) = (lua.get(Table::REGISTRY, number)?, register::open(lua)?);
    if let Err(raised) = lua.try_call(body, &[], None)? {
        let reason = describe(lua, raised)?.text;
        return Ok(Err(Failure::new([b"ERR Error registering functions: ", &*reason].concat())));
    }
    let callbacks = lua.table(0, 0)?;
    lua.set(Table::REGISTRY, number, callbacks)?;
    Ok(register::read(lua, registrations, callbacks)?.map(|functions| {
        *found = functions;
        Vec::new()
    }))
}

fn call(lua: &mut Stack<'_>, number: i64, index: usize, inputs: Inputs) -> Result<Outcome> {
    begin(lua)?;
    reach(lua, "globals")?;
    let function = match lua.get(Table::REGISTRY, number)? {
        Value::Table(callbacks) => lua.get(callbacks, index + 1)?,
        _ => Value::Nil,
    };
    let keys = evaluate::sequence(lua, inputs.keys)?;
    let arguments = evaluate::sequence(lua, inputs.arguments)?;
    evaluate::call(lua, function, &[keys.into(), arguments.into()], inputs.version)
}

/// A body and its functions have the same environment. This has it lead to a table of the registry.
fn reach(lua: &mut Stack<'_>, globals: &str) -> Result {
    let globals = lua.subtable(Table::REGISTRY, globals)?;
    let environment = lua.subtable(Table::REGISTRY, sandbox::ENVIRONMENT)?;
    readonly::redirect(lua, environment, globals)
}

fn collect(lua: &mut Stack<'_>) -> Result {
    let collect = lua.get(Table::REGISTRY, COLLECT)?;
    lua.try_call(collect, &[], None).map(drop)
}
