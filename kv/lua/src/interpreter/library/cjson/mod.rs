//! `cjson`: its instances and their settings.

mod decode;
mod encode;

use super::{define, scratch};
use crate::interpreter::vm::{Error, Native, Result, Return, Stack, Table, Value};

/// The deepest nesting, whatever the settings allow. Each level takes stack.
const MAX_DEPTH: i32 = 2000;

const FUNCTIONS: &[(&str, Native)] = &[
    ("encode", encode::encode),
    ("decode", decode::decode),
    ("encode_sparse_array", |lua| configure(lua, &[SPARSE_CONVERT, SPARSE_RATIO, SPARSE_SAFE])),
    ("encode_max_depth", |lua| configure(lua, &[ENCODE_DEPTH])),
    ("decode_max_depth", |lua| configure(lua, &[DECODE_DEPTH])),
    ("encode_number_precision", |lua| configure(lua, &[PRECISION])),
    ("encode_keep_buffer", |lua| configure(lua, &[KEEP_BUFFER])),
    ("encode_invalid_numbers", |lua| configure(lua, &[ENCODE_INVALID])),
    ("decode_invalid_numbers", |lua| configure(lua, &[DECODE_INVALID])),
    ("new", new),
];

#[derive(Clone, Copy)]
struct Setting {
    /// Its key in an instance's table of settings, which has only those that were changed.
    key: i32,
    default: i32,
    values: Values,
}

#[derive(Clone, Copy)]
enum Values {
    Between(i32, i32),
    /// The index of one of these. The first two are also `false` and `true`.
    Named(&'static [&'static str]),
}

const SWITCH: Values = Values::Named(&["off", "on"]);

const SPARSE_CONVERT: Setting = Setting { key: 1, default: 0, values: SWITCH };
const SPARSE_RATIO: Setting = Setting { key: 2, default: 2, values: Values::Between(0, i32::MAX) };
const SPARSE_SAFE: Setting = Setting { key: 3, default: 10, ..SPARSE_RATIO };
const ENCODE_DEPTH: Setting =
    Setting { key: 4, default: 1000, values: Values::Between(1, i32::MAX) };
const DECODE_DEPTH: Setting = Setting { key: 5, ..ENCODE_DEPTH };
const PRECISION: Setting = Setting { key: 6, default: 14, values: Values::Between(1, 14) };
/// Has no effect.
const KEEP_BUFFER: Setting = Setting { key: 7, default: 1, values: SWITCH };
const ENCODE_INVALID: Setting =
    Setting { key: 8, default: 0, values: Values::Named(&["off", "on", "null"]) };
const DECODE_INVALID: Setting = Setting { key: 9, default: 1, values: SWITCH };

/// The shared instance keeps its settings in the scratch table, so they end with the script.
pub(super) fn install(lua: &mut Stack<'_>, library: Table<'_>) -> Result {
    fill(lua, library, Value::Nil)
}

fn new(lua: &mut Stack<'_>) -> Result<Return> {
    let (instance, settings) = (lua.table(0, 0)?, lua.table(0, 0)?);
    fill(lua, instance, settings.into())?;
    lua.result(instance)
}

fn fill(lua: &mut Stack<'_>, instance: Table<'_>, settings: Value<'_>) -> Result {
    lua.set(instance, "null", Value::Null)?;
    lua.set(instance, "_NAME", "cjson")?;
    lua.set(instance, "_VERSION", "2.1.0")?;
    define(lua, instance, settings, FUNCTIONS)
}

/// The settings of the instance whose function is running.
fn settings<'a>(lua: &mut Stack<'a>) -> Result<Table<'a>> {
    if let Value::Table(own) = lua.captured() { Ok(own) } else { scratch(lua) }
}

fn require_one_argument(lua: &Stack<'_>) -> Result {
    if lua.arg_count() == 1 { Ok(()) } else { Err(Error::argument(1, "expected 1 argument")) }
}

/// Changes each setting that has an argument, and returns them all.
fn configure(lua: &mut Stack<'_>, group: &[Setting]) -> Result<Return> {
    if lua.arg_count() > group.len() {
        return Err(Error::argument(group.len() + 1, "found too many arguments"));
    }
    let (settings, mut results) = (settings(lua)?, Vec::new());
    for (position, setting) in (1..).zip(group) {
        if !lua.arg(position).is_nil() {
            let value = setting.parse(lua, position)?;
            lua.set(settings, setting.key, value)?;
        }
        results.push(match (setting.values, setting.get(lua, settings)?) {
            (Values::Between(..), value) => value.into(),
            (Values::Named(_), value @ (0 | 1)) => (value == 1).into(),
            (Values::Named(names), value) => names[value as usize].into(),
        });
    }
    lua.results(&results)
}

impl Setting {
    fn get(self, lua: &mut Stack<'_>, settings: Table<'_>) -> Result<i32> {
        Ok(if let Value::Number(it) = lua.get(settings, self.key)? {
            it as i32
        } else {
            self.default
        })
    }

    fn parse(self, lua: &mut Stack<'_>, position: usize) -> Result<i32> {
        match (self.values, lua.arg(position)) {
            (Values::Between(least, most), _) => {
                let value = i32::try_from(lua.integer_arg(position)?).ok();
                value.filter(|value| (least..=most).contains(value)).ok_or_else(|| {
                    Error::Argument(1, format!("expected integer between {least} and {most}"))
                })
            }
            (Values::Named(_), Value::Boolean(value)) => Ok(value.into()),
            (Values::Named(names), _) => {
                let name = lua.string_arg(position)?;
                let index = names.iter().position(|it| it.as_bytes() == name).ok_or_else(|| {
                    let name = String::from_utf8_lossy(&name[..name.len().min(128)]);
                    Error::Argument(position, format!("invalid option '{name}'"))
                })?;
                Ok(index as i32)
            }
        }
    }
}
