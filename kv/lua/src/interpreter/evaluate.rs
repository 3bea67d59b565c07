//! A script's way through an interpreter: compiled, called, and its result or its error reported.

use rdma_kv_protocol::resp::Version;

use super::library::server::{IS_COUNTED, version};
use super::library::{SCRATCH, scratch};
use super::vm::{Error, OUT_OF_MEMORY, Result, Return, Stack, Table, Value};
use super::{Outcome, to_resp};
use crate::{Failure, Inputs, MAX_MEMORY, Script, Words};

/// The registry's functions of the scripts that have run here, by digest.
const COMPILED: &str = "compiled";

/// The registry's message handler.
const LOCATE: &str = "locate";

pub(super) fn prepare(lua: &mut Stack<'_>) -> Result {
    let (compiled, locate) = (lua.table(0, 0)?, lua.function(locate, Value::Nil)?);
    lua.set(Table::REGISTRY, COMPILED, compiled)?;
    lua.set(Table::REGISTRY, LOCATE, locate)
}

/// Without inputs it only compiles.
pub(super) fn evaluate(lua: &mut Stack<'_>, script: &Script, inputs: Option<Inputs>) -> Outcome {
    let outcome = compile(lua, script).and_then(|function| match (function, inputs) {
        (Err(failure), _) => Ok(Err(failure)),
        (Ok(_), None) => Ok(Ok(Vec::new())),
        (Ok(function), Some(inputs)) => run(lua, function, inputs),
    });
    settle(outcome)
}

/// Makes a failure of the interpreter one of the script.
pub(super) fn settle(outcome: Result<Outcome>) -> Outcome {
    outcome.unwrap_or_else(|error| {
        Err(match error {
            Error::Memory => out_of_memory(),
            error => Failure::new(format!("ERR the interpreter failed: {error:?}")),
        })
    })
}

fn out_of_memory() -> Failure {
    Failure::new(format!("ERR the script needs more than {} MiB of memory", MAX_MEMORY >> 20))
}

fn compile<'a>(
    lua: &mut Stack<'a>,
    script: &Script,
) -> Result<std::result::Result<Value<'a>, Failure>> {
    let compiled = lua.subtable(Table::REGISTRY, COMPILED)?;
    if let function @ Value::Function(_) = lua.get(compiled, script.digest.as_bytes())? {
        return Ok(Ok(function));
    }
    match lua.compile(script.code(), b"@user_script")? {
        Ok(function) => {
            lua.set(compiled, script.digest.as_bytes(), function).map(|()| Ok(function))
        }
        Err(reason) => {
            let reason = lua.text(reason)?.unwrap_or_default();
            Ok(Err(Failure::new([b"ERR Error compiling script (new function): ", reason].concat())))
        }
    }
}

fn run(lua: &mut Stack<'_>, function: Value<'_>, inputs: Inputs) -> Result<Outcome> {
    begin(lua)?;
    let globals = lua.subtable(Table::REGISTRY, "globals")?;
    for (name, words) in [("KEYS", inputs.keys), ("ARGV", inputs.arguments)] {
        let table = sequence(lua, words)?;
        lua.set(globals, name, table)?;
    }
    call(lua, function, &[], inputs.version)
}

/// Forgets the settings of the run before.
pub(super) fn begin(lua: &mut Stack<'_>) -> Result {
    let fresh = lua.table(0, 0)?;
    lua.set(Table::REGISTRY, SCRATCH, fresh)
}

/// Gives a function's result, or its error, as the reply to a `client` of that version.
pub(super) fn call(
    lua: &mut Stack<'_>,
    function: Value<'_>,
    args: &[Value<'_>],
    client: Version,
) -> Result<Outcome> {
    let locate = lua.get(Table::REGISTRY, LOCATE)?;
    let outcome = lua.try_call(function, args, Some(locate))?;
    super::library::base::restore_collector(lua)?;
    match outcome {
        Ok(result) => {
            if let Value::Table(table) = result
                && let Value::String(_) = lua.get(table, "err")?
            {
                return failure_in(lua, table).map(Err);
            }
            let script_version = version(lua)?;
            to_resp::encode(lua, result, script_version, client).map(Ok)
        }
        Err(raised) => describe(lua, raised).map(Err),
    }
}

pub(super) fn sequence<'a>(lua: &mut Stack<'a>, words: Words) -> Result<Table<'a>> {
    let table = lua.table(words.len(), 0)?;
    (1_usize..).zip(words).try_for_each(|(index, word)| lua.set(table, index, &*word))?;
    Ok(table)
}

/// The message handler. It notes where the script was, before the stack unwinds.
fn locate(lua: &mut Stack<'_>) -> Result<Return> {
    if let Some(position) = lua.position(1).filter(|it| it.is_lua).or_else(|| lua.position(2)) {
        let line = format!(":{}.", position.line);
        let suffix = [b" script: on ", &*position.source, line.as_bytes()].concat();
        let scratch = scratch(lua)?;
        lua.set(scratch, "position", &*suffix)?;
    }
    lua.result(lua.arg(1))
}

pub(super) fn describe(lua: &mut Stack<'_>, raised: Value<'_>) -> Result<Failure> {
    let mut failure = match raised {
        Value::String(OUT_OF_MEMORY) => return Ok(out_of_memory()),
        Value::Table(table) => failure_in(lua, table)?,
        Value::Boolean(value) => Failure::new(format!("ERR {value}")),
        _ => {
            let text = lua.text(raised)?.unwrap_or(raised.type_name().as_bytes());
            Failure::new([b"ERR ", to_resp::until_nul(text)].concat())
        }
    };
    let scratch = scratch(lua)?;
    if let Value::String(position) = lua.get(scratch, "position")? {
        failure.text.extend_from_slice(position);
    }
    Ok(failure)
}

fn failure_in(lua: &mut Stack<'_>, table: Table<'_>) -> Result<Failure> {
    let text = lua.get(table, "err")?;
    let text = lua.text(text)?.unwrap_or(b"ERR unknown error");
    let is_counted = matches!(lua.get(table, IS_COUNTED)?, Value::Boolean(true));
    Ok(Failure { text: to_resp::error_line(text).into(), is_counted })
}
