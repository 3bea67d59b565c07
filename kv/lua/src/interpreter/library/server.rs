//! `server`, which is also `redis`.

use rdma_kv_protocol::internal::{REDIS_VERSION, VALKEY_VERSION};
use rdma_kv_protocol::resp::{Encoder, Version};
use sha1_smol::Sha1;

use super::{define, scratch};
use crate::interpreter::to_lua;
use crate::interpreter::to_resp::until_nul;
use crate::interpreter::vm::{Error, Native, Result, Return, Stack, Table, Value};
use crate::{Digest, Manner, Step, Words};

/// The field, under Valkey's name, that marks an error as a command's.
pub(crate) const IS_COUNTED: &str = "ignore_error_stats_update";

/// In the scratch table, after `setresp`.
const IS_RESP3: &str = "resp3";

/// In the scratch table, after `set_repl`.
const IS_UNREPLICATED: &str = "unreplicated";
const IS_UNLOGGED: &str = "unlogged";

/// The bits of `set_repl`'s argument that stand for the append-only file, and for replicas.
const REPL_AOF: i32 = 1;
const REPL_REPLICA: i32 = 2;

/// The most of one `log` that is written.
const MAX_LOG_ENTRY: usize = 1 << 10;

const FUNCTIONS: &[(&str, Native)] = &[
    ("call", call),
    ("pcall", pcall),
    ("acl_check_cmd", acl_check_cmd),
    ("error_reply", error_reply),
    ("status_reply", status_reply),
    ("sha1hex", sha1hex),
    ("log", log),
    ("setresp", setresp),
    ("set_repl", set_repl),
    // What is replicated is always a script's effects.
    ("replicate_commands", |lua| lua.result(true)),
    // As in Valkey outside its debugger.
    ("breakpoint", |lua| lua.result(false)),
    ("debug", |_| Ok(Return::Top(0))),
];

const CONSTANTS: [(&str, i32); 9] = [
    ("LOG_DEBUG", 0),
    ("LOG_VERBOSE", 1),
    ("LOG_NOTICE", 2),
    ("LOG_WARNING", 3),
    ("REPL_NONE", 0),
    ("REPL_AOF", REPL_AOF),
    ("REPL_REPLICA", REPL_REPLICA),
    ("REPL_SLAVE", REPL_REPLICA),
    ("REPL_ALL", 3),
];

pub(super) fn install(lua: &mut Stack<'_>, library: Table<'_>) -> Result {
    CONSTANTS.into_iter().try_for_each(|(name, value)| lua.set(library, name, value))?;
    for (name, version) in [("REDIS_VERSION", REDIS_VERSION), ("VALKEY_VERSION", VALKEY_VERSION)] {
        let parts = version.split('.').filter_map(|part| part.parse::<i32>().ok());
        lua.set(library, name, version)?;
        lua.set(library, &*format!("{name}_NUM"), parts.fold(0, |all, part| all << 8 | part))?;
    }
    lua.set(library, "SERVER_NAME", "valkey")?;
    define(lua, library, Value::Nil, FUNCTIONS)
}

/// The version of RESP that the script has chosen.
pub(crate) fn version(lua: &mut Stack<'_>) -> Result<Version> {
    let scratch = scratch(lua)?;
    Ok(if lua.get(scratch, IS_RESP3)?.is_truthy() { Version::Resp3 } else { Version::Resp2 })
}

fn manner(lua: &mut Stack<'_>) -> Result<Manner> {
    let scratch = scratch(lua)?;
    let is_replicated = !lua.get(scratch, IS_UNREPLICATED)?.is_truthy();
    let is_logged = !lua.get(scratch, IS_UNLOGGED)?.is_truthy();
    Ok(Manner { version: version(lua)?, is_replicated, is_logged })
}

fn call(lua: &mut Stack<'_>) -> Result<Return> {
    let step = Step::Call(words(lua)?, manner(lua)?);
    ask(lua, step, true)
}

fn pcall(lua: &mut Stack<'_>) -> Result<Return> {
    let step = match words(lua) {
        Err(Error::Reply(text)) => return tagged(lua, "err", text.as_bytes()),
        words => Step::Call(words?, manner(lua)?),
    };
    ask(lua, step, false)
}

fn acl_check_cmd(lua: &mut Stack<'_>) -> Result<Return> {
    let step = Step::Permission(words(lua)?);
    ask(lua, step, true)
}

fn ask(lua: &mut Stack<'_>, step: Step, raises: bool) -> Result<Return> {
    let reply = lua.ask(step)?;
    let value = to_lua::decode(lua, &mut &*reply)?;
    match value {
        // It is on top already, and a long one is not worth comparing with itself.
        Value::String(_) => Ok(Return::Top(1)),
        _ if raises && reply.starts_with(b"-") => Err(lua.throw(value)),
        _ => lua.result(value),
    }
}

fn words(lua: &Stack<'_>) -> Result<Words> {
    if lua.arg_count() == 0 {
        return Err(Error::Reply("ERR Please specify at least one argument for this call"));
    }
    let mut size = 0;
    let word = |position| match lua.arg(position) {
        Value::String(text) => {
            size += text.len();
            lua.require(size).map(|()| text.into())
        }
        Value::Number(number) => Ok(exact_text(number)),
        _ => Err(Error::Reply("ERR Command arguments must be strings or integers")),
    };
    (1..=lua.arg_count()).map(word).collect()
}

/// With all its digits, where `tostring` keeps 14.
fn exact_text(number: f64) -> Vec<u8> {
    let mut encoder = Encoder::new(Vec::new(), Version::Resp3);
    // The sum drops the sign of a zero.
    encoder.double(number + 0.0);
    encoder.get_ref()[1..].trim_ascii_end().into()
}

fn tagged(lua: &mut Stack<'_>, tag: &str, text: &[u8]) -> Result<Return> {
    lua.record(tag, text).map(|_| Return::Top(1))
}

const NOT_ONE_STRING: &[u8] = b"ERR wrong number or type of arguments";

fn status_reply(lua: &mut Stack<'_>) -> Result<Return> {
    match (lua.arg_count(), lua.arg(1)) {
        (1, Value::String(text)) => tagged(lua, "ok", text),
        _ => tagged(lua, "err", NOT_ONE_STRING),
    }
}

fn error_reply(lua: &mut Stack<'_>) -> Result<Return> {
    let (1, Value::String(text)) = (lua.arg_count(), lua.arg(1)) else {
        return tagged(lua, "err", NOT_ONE_STRING);
    };
    let text = until_nul(text.strip_prefix(b"-").unwrap_or(text));
    // A single word is a message without a code.
    let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
    tagged(lua, "err", &[code, text].concat())
}

fn sha1hex(lua: &mut Stack<'_>) -> Result<Return> {
    if lua.arg_count() != 1 {
        return Err(Error::Reply("ERR wrong number of arguments"));
    }
    let mut hasher = Sha1::new();
    for piece in lua.text(lua.arg(1))?.unwrap_or_default().chunks(16 << 10) {
        hasher.update(piece);
        lua.spend(piece.len())?;
    }
    lua.result(Digest::finish(&hasher).as_bytes())
}

fn log(lua: &mut Stack<'_>) -> Result<Return> {
    if lua.arg_count() < 2 {
        return Err(Error::Reply("ERR server.log() requires two arguments or more."));
    }
    let level = lua.number(lua.arg(1))?;
    let level = level.ok_or(Error::Reply("ERR First argument must be a number (log level)."))?;
    let mut entry = Vec::new();
    for position in 2..=lua.arg_count() {
        lua.scope(|lua| {
            if let Some(text) = lua.text(lua.arg(position))? {
                let room = MAX_LOG_ENTRY.saturating_sub(entry.len());
                entry.extend(b" ".iter().chain(text).take(room));
            }
            Ok(())
        })?;
    }
    // Quoted and escaped, so that it cannot pass for an entry of the server's.
    let entry = String::from_utf8_lossy(entry.get(1..).unwrap_or_default());
    match level as i64 {
        0 => tracing::trace!("script: {entry:?}"),
        1 => tracing::debug!("script: {entry:?}"),
        2 => tracing::info!("script: {entry:?}"),
        3 => tracing::warn!("script: {entry:?}"),
        _ => return Err(Error::Reply("ERR Invalid log level.")),
    }
    Ok(Return::Top(0))
}

/// The only argument as an integer, which like Valkey we take for zero if it is no number.
fn setting(lua: &mut Stack<'_>, usage: &'static str) -> Result<i64> {
    if lua.arg_count() != 1 {
        return Err(Error::Reply(usage));
    }
    Ok(lua.number(lua.arg(1))?.unwrap_or_default() as i64)
}

fn setresp(lua: &mut Stack<'_>) -> Result<Return> {
    let version @ (2 | 3) = setting(lua, "ERR server.setresp() requires one argument.")? else {
        return Err(Error::Reply("ERR RESP version must be 2 or 3."));
    };
    let scratch = scratch(lua)?;
    lua.set(scratch, IS_RESP3, version == 3).map(|()| Return::Top(0))
}

fn set_repl(lua: &mut Stack<'_>) -> Result<Return> {
    let targets @ 0..=3 = setting(lua, "ERR server.set_repl() requires one argument.")? else {
        return Err(Error::Reply(
            "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        ));
    };
    let (scratch, omits) = (scratch(lua)?, |target| targets & i64::from(target) == 0);
    lua.set(scratch, IS_UNLOGGED, omits(REPL_AOF))?;
    lua.set(scratch, IS_UNREPLICATED, omits(REPL_REPLICA)).map(|()| Return::Top(0))
}
