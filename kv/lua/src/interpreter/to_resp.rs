//! A script's result, as a reply.

use memchr::memchr;
use rdma_kv_protocol::resp::{Encoder, Version};

use super::vm::{Result, Stack, Table, Value};

/// A table that is nested deeper becomes an error in its place. So one that contains itself ends.
const MAX_DEPTH: usize = 1000;

/// The work of writing a value, besides its bytes.
const VALUE_WORK: usize = 64;

/// `script` is the version that the script has chosen, and `client` the one to write.
pub(super) fn encode(
    lua: &mut Stack<'_>,
    value: Value<'_>,
    script: Version,
    client: Version,
) -> Result<Vec<u8>> {
    let mut writer = Writer { out: Encoder::new(Vec::new(), client), script };
    writer.value(lua, value, 0)?;
    Ok(writer.out.into_inner())
}

/// Valkey handles statuses and errors as C strings.
pub(super) fn until_nul(text: &[u8]) -> &[u8] {
    &text[..memchr(0, text).unwrap_or(text.len())]
}

pub(super) fn error_line(text: &[u8]) -> &[u8] {
    let text = until_nul(text);
    &text[..text.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1)]
}

/// As x86-64 converts it for Valkey, where whatever does not fit becomes the least integer.
fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

struct Writer {
    out: Encoder<Vec<u8>>,
    script: Version,
}

impl Writer {
    fn value(&mut self, lua: &mut Stack<'_>, value: Value<'_>, depth: usize) -> Result {
        let len = if let Value::String(text) = value { text.len() } else { 0 };
        lua.require(self.out.get_ref().len() + len)?;
        lua.spend(VALUE_WORK + len)?;
        match value {
            Value::String(text) => self.out.bulk(text),
            Value::Number(number) => self.out.integer(truncate(number)),
            Value::Boolean(value) if self.script == Version::Resp3 => self.out.boolean(value),
            Value::Boolean(true) => self.out.integer(1),
            Value::Table(_) if depth == MAX_DEPTH => self.out.error("ERR reached lua stack limit"),
            Value::Table(table) => {
                if !lua.scope(|lua| self.tagged_scalar(lua, table))? {
                    lua.scope(|lua| self.aggregate(lua, table, depth + 1))?;
                }
            }
            _ => self.out.null(),
        }
        Ok(())
    }

    /// Returns whether the table stands for a single value, which it has then written.
    fn tagged_scalar(&mut self, lua: &mut Stack<'_>, table: Table<'_>) -> Result<bool> {
        let before = self.out.get_ref().len();
        if let Value::String(text) = lua.get(table, "err")? {
            self.out.error(error_line(text));
        } else if let Value::String(text) = lua.get(table, "ok")? {
            self.out.simple(until_nul(text));
        } else if let Value::Number(number) = lua.get(table, "double")? {
            self.out.double(number);
        } else if let Value::String(digits) = lua.get(table, "big_number")? {
            let in_line = |&byte| if b"\r\n".contains(&byte) { b' ' } else { byte };
            self.out.big_number(&Vec::from_iter(until_nul(digits).iter().map(in_line)));
        } else if let Value::Table(fields) = lua.get(table, "verbatim_string")?
            && let Value::String(format) = lua.get(fields, "format")?
            && let Value::String(text) = lua.get(fields, "string")?
        {
            let format = std::array::from_fn(|at| *until_nul(format).get(at).unwrap_or(&b' '));
            self.out.verbatim(format, text);
        }
        let written = self.out.get_ref().len() - before;
        lua.spend(written).map(|()| written > 0)
    }

    fn aggregate(&mut self, lua: &mut Stack<'_>, table: Table<'_>, depth: usize) -> Result {
        if let Value::Table(map) = lua.get(table, "map")? {
            return self.entries(lua, map, true, depth);
        } else if let Value::Table(set) = lua.get(table, "set")? {
            return self.entries(lua, set, false, depth);
        }
        let mut len = 0;
        while !lua.scope(|lua| lua.get(table, len + 1).map(|item| item.is_nil()))? {
            len += 1;
            lua.spend(VALUE_WORK)?;
        }
        self.out.array(len);
        (1..=len).try_for_each(|index| {
            lua.scope(|lua| lua.get(table, index).and_then(|item| self.value(lua, item, depth)))
        })
    }

    fn entries(
        &mut self,
        lua: &mut Stack<'_>,
        table: Table<'_>,
        is_map: bool,
        depth: usize,
    ) -> Result {
        let mut left = lua.count(table)?;
        if is_map {
            self.out.map(left)
        } else {
            self.out.set(left)
        }
        lua.for_each(table, |lua, key, value| {
            left -= 1;
            self.value(lua, key, depth)?;
            if is_map { self.value(lua, value, depth) } else { Ok(()) }
        })?;
        // The header promised the entries that a weak table has lost since.
        (0..left * (1 + usize::from(is_map))).for_each(|_| self.out.null());
        Ok(())
    }
}
