//! A function's arguments, converted and refused as in Lua's own libraries.

use crate::interpreter::vm::{Error, Result, Stack, Table, Value};

impl<'a> Stack<'a> {
    pub(crate) fn string_arg(&mut self, position: usize) -> Result<&'a [u8]> {
        self.text(self.arg(position))?.ok_or_else(|| self.mismatch(position, "string"))
    }

    pub(crate) fn number_arg(&mut self, position: usize) -> Result<f64> {
        self.number(self.arg(position))?.ok_or_else(|| self.mismatch(position, "number"))
    }

    pub(crate) fn integer_arg(&mut self, position: usize) -> Result<i64> {
        self.number_arg(position).map(|number| number as i64)
    }

    pub(crate) fn integer_arg_or(&mut self, position: usize, default: i64) -> Result<i64> {
        if self.arg(position).is_nil() { Ok(default) } else { self.integer_arg(position) }
    }

    pub(crate) fn table_arg(&self, position: usize) -> Result<Table<'a>> {
        match self.arg(position) {
            Value::Table(table) => Ok(table),
            _ => Err(self.mismatch(position, "table")),
        }
    }

    pub(crate) fn captured_table(&self) -> Result<Table<'a>> {
        match self.captured() {
            Value::Table(table) => Ok(table),
            _ => Err(Error::message("the function has captured no table")),
        }
    }

    pub(crate) fn mismatch(&self, position: usize, expected: &str) -> Error {
        let is_given = position <= self.arg_count();
        let found = if is_given { self.arg(position).type_name() } else { "no value" };
        Error::Argument(position, format!("{expected} expected, got {found}"))
    }
}
