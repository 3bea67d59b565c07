//! `cjson.encode`.

use super::{
    ENCODE_DEPTH, ENCODE_INVALID, MAX_DEPTH, PRECISION, SPARSE_CONVERT, SPARSE_RATIO, SPARSE_SAFE,
    require_one_argument, settings,
};
use crate::interpreter::vm::{Error, Result, Return, Stack, Table, Value};

pub(super) fn encode(lua: &mut Stack<'_>) -> Result<Return> {
    require_one_argument(lua)?;
    let settings = settings(lua)?;
    let mut writer = Writer {
        out: Vec::new(),
        max_depth: ENCODE_DEPTH.get(lua, settings)?.min(MAX_DEPTH),
        precision: PRECISION.get(lua, settings)?,
        invalid_numbers: ENCODE_INVALID.get(lua, settings)?,
        converts_sparse: SPARSE_CONVERT.get(lua, settings)? == 1,
        sparse_ratio: SPARSE_RATIO.get(lua, settings)?.into(),
        sparse_safe: SPARSE_SAFE.get(lua, settings)?.into(),
    };
    writer.value(lua, lua.arg(1), 0)?;
    lua.result(&*writer.out)
}

struct Writer {
    out: Vec<u8>,
    max_depth: i32,
    precision: i32,
    invalid_numbers: i32,
    converts_sparse: bool,
    sparse_ratio: f64,
    sparse_safe: f64,
}

fn refusal(value: Value<'_>, reason: &str) -> Error {
    Error::Message(format!("Cannot serialise {}: {reason}", value.type_name()))
}

impl Writer {
    fn value(&mut self, lua: &mut Stack<'_>, value: Value<'_>, depth: i32) -> Result {
        match value {
            Value::Nil | Value::Null => lua.append(&mut self.out, b"null"),
            Value::Boolean(true) => lua.append(&mut self.out, b"true"),
            Value::Boolean(false) => lua.append(&mut self.out, b"false"),
            Value::Number(number) => self.number(lua, number),
            Value::String(text) => self.string(lua, text),
            Value::Table(_) if depth >= self.max_depth => {
                Err(Error::Message(format!("Cannot serialise, excessive nesting ({})", depth + 1)))
            }
            Value::Table(table) => match self.array_len(lua, table)? {
                0 => self.object(lua, table, depth + 1),
                len => self.array(lua, table, len, depth + 1),
            },
            Value::Function(_) | Value::Thread(_) => Err(refusal(value, "type not supported")),
        }
    }

    fn number(&mut self, lua: &Stack<'_>, number: f64) -> Result {
        let text = match self.invalid_numbers {
            _ if number.is_finite() => significant(number, self.precision),
            0 => return Err(refusal(number.into(), "must not be NaN or Inf")),
            1 => number.to_string().to_lowercase(),
            _ => "null".into(),
        };
        lua.append(&mut self.out, text.as_bytes())
    }

    fn string(&mut self, lua: &Stack<'_>, mut text: &[u8]) -> Result {
        self.out.push(b'"');
        let is_special = |byte: &u8| matches!(byte, ..b' ' | b'"' | b'\\' | b'/' | 0x7f);
        while let Some(at) = text.iter().position(is_special) {
            lua.append(&mut self.out, &text[..at])?;
            match text[at] {
                byte @ (b'"' | b'\\' | b'/') => self.out.extend([b'\\', byte]),
                byte @ (8..=10 | 12 | 13) => {
                    self.out.extend([b'\\', b"btn fr"[usize::from(byte - 8)]])
                }
                byte => self.out.extend(format!("\\u{byte:04x}").bytes()),
            }
            text = &text[at + 1..];
        }
        lua.append(&mut self.out, text)?;
        self.out.push(b'"');
        Ok(())
    }

    /// Zero if the table is to be an object.
    fn array_len(&self, lua: &mut Stack<'_>, table: Table<'_>) -> Result<usize> {
        let (mut count, mut last, mut has_only_indices) = (0.0, 0.0, true);
        lua.for_each(table, |_, key, _| {
            count += 1.0;
            match key {
                Value::Number(index @ 1.0..) if index.fract() == 0.0 => last = index.max(last),
                _ => has_only_indices = false,
            }
            Ok(())
        })?;
        let is_sparse =
            self.sparse_ratio > 0.0 && last > count * self.sparse_ratio && last > self.sparse_safe;
        if has_only_indices && is_sparse && !self.converts_sparse {
            return Err(refusal(table.into(), "excessively sparse array"));
        }
        Ok(if has_only_indices && !is_sparse { last as usize } else { 0 })
    }

    fn array(&mut self, lua: &mut Stack<'_>, table: Table<'_>, len: usize, depth: i32) -> Result {
        for index in 1..=len {
            self.out.push(if index == 1 { b'[' } else { b',' });
            lua.scope(|lua| lua.get(table, index).and_then(|item| self.value(lua, item, depth)))?;
        }
        lua.append(&mut self.out, b"]")
    }

    fn object(&mut self, lua: &mut Stack<'_>, table: Table<'_>, depth: i32) -> Result {
        self.out.push(b'{');
        let start = self.out.len();
        lua.for_each(table, |lua, key, value| {
            self.out.extend((self.out.len() > start).then_some(b','));
            match key {
                Value::String(name) => self.string(lua, name)?,
                Value::Number(number) => {
                    self.out.push(b'"');
                    self.number(lua, number)?;
                    self.out.push(b'"');
                }
                _ => return Err(refusal(key, "table key must be a number or string")),
            }
            self.out.push(b':');
            self.value(lua, value, depth)
        })?;
        lua.append(&mut self.out, b"}")
    }
}

/// C's `%g`, of a finite number.
fn significant(number: f64, digits: i32) -> String {
    fn trim(text: &str) -> &str {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }
    }

    if number.fract() == 0.0 && number.abs() < 10_f64.powi(digits) {
        return number.to_string();
    }
    let scientific = format!("{number:.*e}", digits as usize - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or((&scientific, ""));
    match exponent.parse::<i32>().unwrap_or_default() {
        exponent if (-4..digits).contains(&exponent) => {
            trim(&format!("{number:.*}", (digits - 1 - exponent) as usize)).into()
        }
        exponent => format!("{}e{exponent:+03}", trim(mantissa)),
    }
}
