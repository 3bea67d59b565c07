//! `server.register_function`, which only a library's body has.

use std::collections::HashSet;

use super::{define, scratch};
use crate::interpreter::vm::{Error, Result, Return, Stack, Table, Value};
use crate::manifest::identifier;
use crate::{Failure, Flags, Function};

/// In the scratch table while a body runs: a sequence of tables, with the fields below.
const REGISTRATIONS: &str = "registrations";

const NAME: &str = "function_name";
const CALLBACK: &str = "callback";
const DESCRIPTION: &str = "description";
const FLAGS: &str = "flags";

pub(crate) fn install(lua: &mut Stack<'_>, library: Table<'_>) -> Result {
    define(lua, library, Value::Nil, &[("register_function", register)])
}

/// Lets the present run register functions, and returns where they will be.
pub(crate) fn open<'a>(lua: &mut Stack<'a>) -> Result<Table<'a>> {
    let (scratch, registrations) = (scratch(lua)?, lua.table(0, 0)?);
    lua.set(scratch, REGISTRATIONS, registrations).map(|()| registrations)
}

/// Checks what has been registered, and puts the functions themselves into `callbacks`.
pub(crate) fn read(
    lua: &mut Stack<'_>,
    registrations: Table<'_>,
    callbacks: Table<'_>,
) -> Result<std::result::Result<Vec<Function>, Failure>> {
    let (mut functions, mut names, mut size) = (Vec::new(), HashSet::new(), 0);
    for index in 1..=lua.len(registrations) {
        let function = lua.scope(|lua| {
            let Value::Table(fields) = lua.get(registrations, index)? else {
                return Err(Error::message("a registration is no table"));
            };
            let callback = lua.get(fields, CALLBACK)?;
            lua.set(callbacks, index, callback)?;
            read_one(lua, fields, &mut size)
        })?;
        match function {
            Ok(function) if names.insert(function.name.clone()) => functions.push(function),
            Ok(_) => return Ok(Err(Failure::new("ERR Function already exists in the library"))),
            Err(failure) => return Ok(Err(failure)),
        }
    }
    Ok(if functions.is_empty() {
        Err(Failure::new("ERR No functions registered"))
    } else {
        Ok(functions)
    })
}

/// Many may share one long text, so the `size` of all our copies counts against the limit.
fn read_one(
    lua: &mut Stack<'_>,
    fields: Table<'_>,
    size: &mut usize,
) -> Result<std::result::Result<Function, Failure>> {
    let (name, description) = (lua.get(fields, NAME)?, lua.get(fields, DESCRIPTION)?);
    let (name, description) = (lua.text(name)?.unwrap_or_default(), lua.text(description)?);
    let len = name.len() + description.map_or(0, <[u8]>::len);
    *size += len;
    lua.require(*size)?;
    lua.spend(len)?;
    let flags = lua.get(fields, FLAGS)?;
    let flags = Flags(lua.number(flags)?.unwrap_or_default() as u8);
    let description = description.map(Into::into);
    Ok(identifier(name, "Function").map(|name| Function { name, description, flags }))
}

/// Every error is an error reply that names the function, between two parts.
macro_rules! misuse {
    ($before:literal, $after:literal) => {
        Error::Reply(concat!("ERR ", $before, "server.register_function", $after))
    };
}

fn register(lua: &mut Stack<'_>) -> Result<Return> {
    let scratch = scratch(lua)?;
    let Value::Table(registrations) = lua.get(scratch, REGISTRATIONS)? else {
        return Err(misuse!("", " can only be called on FUNCTION LOAD command"));
    };
    let fields = lua.table(0, 4)?;
    match (lua.arg_count(), lua.arg(1), lua.arg(2)) {
        (1, Value::Table(named), _) => copy_named(lua, named, fields)?,
        (1, ..) => {
            return Err(misuse!(
                "calling ",
                " with a single argument is only applicable to Lua table (representing named \
                 arguments)."
            ));
        }
        (2, name, _) if !is_text(name) => {
            return Err(misuse!("first argument to ", " must be a string"));
        }
        (2, name, callback @ Value::Function(_)) => {
            lua.set(fields, NAME, name)?;
            lua.set(fields, CALLBACK, callback)?;
        }
        (2, ..) => return Err(misuse!("second argument to ", " must be a function")),
        _ => return Err(misuse!("wrong number of arguments to ", "")),
    }
    lua.set(registrations, lua.len(registrations) + 1, fields).map(|()| Return::Top(0))
}

fn copy_named(lua: &mut Stack<'_>, named: Table<'_>, fields: Table<'_>) -> Result {
    lua.for_each(named, |lua, key, value| {
        let key =
            lua.text(key)?.ok_or(misuse!("named argument key given to ", " is not a string"))?;
        let field = [NAME, DESCRIPTION, CALLBACK, FLAGS]
            .into_iter()
            .find(|field| key.eq_ignore_ascii_case(field.as_bytes()));
        match (field, value) {
            (Some(field @ (NAME | DESCRIPTION)), _) if is_text(value) => {
                lua.set(fields, field, value)
            }
            (Some(CALLBACK), Value::Function(_)) => lua.set(fields, CALLBACK, value),
            (Some(FLAGS), Value::Table(names)) => {
                let Flags(bits) = flags(lua, names)?;
                lua.set(fields, FLAGS, i32::from(bits))
            }
            (Some(NAME), _) => {
                Err(misuse!("function_name argument given to ", " must be a string"))
            }
            (Some(DESCRIPTION), _) => {
                Err(misuse!("description argument given to ", " must be a string"))
            }
            (Some(CALLBACK), _) => {
                Err(misuse!("callback argument given to ", " must be a function"))
            }
            (Some(FLAGS), _) => {
                Err(misuse!("flags argument to ", " must be a table representing function flags"))
            }
            _ => Err(misuse!("unknown argument given to ", "")),
        }
    })?;
    if lua.get(fields, NAME)?.is_nil() {
        return Err(misuse!("", " must get a function name argument"));
    }
    if lua.get(fields, CALLBACK)?.is_nil() {
        return Err(misuse!("", " must get a callback argument"));
    }
    Ok(())
}

/// Those that a sequence names, up to its first nil.
fn flags(lua: &mut Stack<'_>, names: Table<'_>) -> Result<Flags> {
    let mut flags = Flags::default();
    for index in 1_usize.. {
        let flag = lua.scope(|lua| match lua.get(names, index)? {
            Value::Nil => Ok(None),
            name => {
                lua.spend(1)?;
                let flag =
                    lua.text(name)?.and_then(|name| Flags::named(&name.to_ascii_lowercase()));
                flag.map(Some).ok_or(Error::Reply("ERR unknown flag given"))
            }
        })?;
        let Some(flag) = flag else { break };
        flags = flags.with(flag);
    }
    Ok(flags)
}

fn is_text(value: Value<'_>) -> bool {
    matches!(value, Value::String(_) | Value::Number(_))
}
