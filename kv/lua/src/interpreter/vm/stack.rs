//! Reading and making values.

use std::ffi::c_int;
use std::{ptr, slice};

use mlua::ffi::{self, lua_State};

use super::host::Host;
use super::value::Slot;
use super::{Error, Result, Table, Value};
use crate::Step;

/// The work of storing or visiting one element of a table.
const ELEMENT_WORK: usize = 32;

/// The most elements to make room for in advance, which is done without a look at the limit.
const MAX_CAPACITY: usize = 64 << 10;

/// A frame of Lua's stack. What is read from it or made on it stays there until its scope ends.
pub(crate) struct Stack<'a> {
    pub(super) thread: *mut lua_State,
    pub(super) host: &'a Host,
    /// How many arguments the function was called with.
    arg_count: usize,
    /// How many slots the frame is known to have.
    room: c_int,
}

impl<'a> Stack<'a> {
    /// # Safety
    ///
    /// Invariant 1 holds for `'a`, and the frame has `spare` free slots.
    pub(super) unsafe fn new(thread: *mut lua_State, host: &'a Host, spare: c_int) -> Self {
        // SAFETY: the caller's.
        let top = unsafe { ffi::lua_gettop(thread) };
        Self { thread, host, arg_count: top as usize, room: top + spare }
    }

    /// Pops whatever `body` leaves. A frame has only 8,000 slots, so every loop needs this.
    pub(crate) fn scope<T>(&mut self, body: impl for<'b> FnOnce(&mut Stack<'b>) -> T) -> T {
        let top = self.top();
        let outcome = body(&mut Stack { ..*self });
        // SAFETY: invariant 2: only slots of the inner scope are popped.
        unsafe { ffi::lua_settop(self.thread, top) };
        outcome
    }

    pub(crate) fn arg_count(&self) -> usize {
        self.arg_count
    }

    /// The first is at 1. One that is missing is nil.
    pub(crate) fn arg(&self, position: usize) -> Value<'a> {
        let is_given = (1..=self.arg_count).contains(&position);
        if is_given { self.read(position as c_int) } else { Value::Nil }
    }

    /// Puts a value on top. A string is copied, and the copy is returned.
    pub(crate) fn push<'v>(&mut self, value: impl Into<Value<'v>>) -> Result<Value<'a>> {
        self.put(value.into())?;
        Ok(self.last())
    }

    /// Makes a table with room for a sequence and for other fields.
    pub(crate) fn table(&mut self, sequence: usize, fields: usize) -> Result<Table<'a>> {
        let [sequence, fields] = [sequence, fields].map(|len| len.min(MAX_CAPACITY) as c_int);
        self.reserve(1)?;
        // SAFETY: invariants 1 and 3.
        unsafe { ffi::lua_createtable(self.thread, sequence, fields) };
        Ok(Table(Slot::new(self.top())))
    }

    /// Makes a table of one field.
    pub(crate) fn record<'v>(
        &mut self,
        key: &str,
        value: impl Into<Value<'v>>,
    ) -> Result<Table<'a>> {
        let table = self.table(0, 1)?;
        self.set(table, key, value)?;
        Ok(table)
    }

    /// Ignores any metatable.
    pub(crate) fn get<'k>(
        &mut self,
        table: Table<'_>,
        key: impl Into<Value<'k>>,
    ) -> Result<Value<'a>> {
        self.put(key.into())?;
        // SAFETY: invariant 2: the slot holds a table. The key is on top.
        unsafe { ffi::lua_rawget_(self.thread, table.index()) };
        Ok(self.last())
    }

    /// A table that we put there ourselves.
    pub(crate) fn subtable(&mut self, table: Table<'_>, key: &str) -> Result<Table<'a>> {
        match self.get(table, key)? {
            Value::Table(found) => Ok(found),
            _ => Err(Error::Message(format!("the interpreter has no table '{key}'"))),
        }
    }

    /// Ignores any metatable.
    pub(crate) fn set<'k, 'v>(
        &mut self,
        table: Table<'_>,
        key: impl Into<Value<'k>>,
        value: impl Into<Value<'v>>,
    ) -> Result {
        match key.into() {
            Value::Nil => return Err(Error::message("table index is nil")),
            Value::Number(key) if key.is_nan() => return Err(Error::message("table index is NaN")),
            key => self.put(key)?,
        }
        self.put(value.into())?;
        // SAFETY: invariants 2 and 4: the slot holds a table, and the key is valid.
        unsafe { ffi::lua_rawset(self.thread, table.index()) };
        self.require(0)?;
        self.spend(ELEMENT_WORK)
    }

    /// `#table`.
    pub(crate) fn len(&self, table: Table<'_>) -> usize {
        // SAFETY: invariant 2.
        unsafe { ffi::lua_objlen(self.thread, table.index()) }
    }

    /// Visits each key and value. A weak table may lose some between one traversal and the next.
    ///
    /// `visit` must not remove a field of `table`, or run Lua code that could.
    pub(crate) fn for_each(
        &mut self,
        table: Table<'_>,
        mut visit: impl for<'b> FnMut(&mut Stack<'b>, Value<'b>, Value<'b>) -> Result,
    ) -> Result {
        self.scope(|lua| {
            lua.reserve(2)?;
            lua.put(Value::Nil)?;
            let key = lua.top();
            // SAFETY: invariant 4: the key on top is nil or the one before, which is still there.
            while unsafe { ffi::lua_next(lua.thread, table.index()) } != 0 {
                lua.spend(ELEMENT_WORK)?;
                lua.scope(|lua| visit(lua, lua.read(key), lua.read(key + 1)))?;
                // SAFETY: invariant 2: the value has not left the scope.
                unsafe { ffi::lua_settop(lua.thread, key) };
            }
            Ok(())
        })
    }

    /// The number of keys.
    pub(crate) fn count(&mut self, table: Table<'_>) -> Result<usize> {
        let mut count = 0;
        self.for_each(table, |_, _, _| {
            count += 1;
            Ok(())
        })?;
        Ok(count)
    }

    pub(crate) fn metatable(&mut self, value: Value<'_>) -> Result<Option<Table<'a>>> {
        self.reserve(2)?;
        self.put(value)?;
        // SAFETY: invariant 3. A metatable is a table.
        let found = unsafe { ffi::lua_getmetatable(self.thread, -1) } != 0;
        Ok(found.then(|| Table(Slot::new(self.top()))))
    }

    pub(crate) fn set_metatable(&mut self, table: Table<'_>, metatable: Table<'_>) -> Result {
        self.put(metatable.into())?;
        // SAFETY: invariant 2: both are tables.
        unsafe { ffi::lua_setmetatable(self.thread, table.index()) };
        Ok(())
    }

    /// A string, or a number as `tostring` writes it.
    pub(crate) fn text<'v>(&mut self, value: Value<'v>) -> Result<Option<&'v [u8]>>
    where
        'a: 'v,
    {
        match value {
            Value::String(text) => Ok(Some(text)),
            Value::Number(_) => self.put(value).map(|()| Some(self.bytes(self.top()))),
            _ => Ok(None),
        }
    }

    /// A number, or a string that reads as one.
    pub(crate) fn number(&mut self, value: Value<'_>) -> Result<Option<f64>> {
        match value {
            Value::Number(number) => Ok(Some(number)),
            Value::String(_) => self.scope(|lua| {
                lua.put(value)?;
                // SAFETY: invariant 1. The string is on top.
                Ok(unsafe {
                    (ffi::lua_isnumber(lua.thread, -1) != 0)
                        .then(|| ffi::lua_tonumber(lua.thread, -1))
                })
            }),
            _ => Ok(None),
        }
    }

    /// Undoes what `collectgarbage` can change.
    pub(crate) fn reset_collector(&mut self) {
        const DEFAULT_PERCENT: c_int = 200;
        for what in [ffi::LUA_GCSETPAUSE, ffi::LUA_GCSETSTEPMUL, ffi::LUA_GCRESTART] {
            // SAFETY: invariant 1.
            unsafe { ffi::lua_gc(self.thread, what, DEFAULT_PERCENT) };
        }
    }

    /// Fails unless `bytes` more would fit under the limit. Our own buffers count in this way.
    pub(crate) fn require(&self, bytes: usize) -> Result {
        if self.host.has_room(bytes) { Ok(()) } else { Err(Error::Memory) }
    }

    /// Appends to a buffer whose size a script controls.
    pub(crate) fn append(&self, buffer: &mut Vec<u8>, bytes: &[u8]) -> Result {
        self.require(buffer.len() + bytes.len())?;
        buffer.extend_from_slice(bytes);
        self.spend(bytes.len() + 1)
    }

    /// Counts a buffer of ours against the limit while `body` runs Lua code, which may make more.
    pub(crate) fn holding<T>(&mut self, bytes: usize, body: impl FnOnce(&mut Self) -> T) -> T {
        self.host.used.update(|used| used + bytes);
        let outcome = body(self);
        self.host.used.update(|used| used - bytes);
        outcome
    }

    /// Accounts for about as much work as copying so many bytes. Any long loop must, to be killable.
    pub(crate) fn spend(&self, work: usize) -> Result {
        self.host.spend(work)
    }

    /// Hands `step` to the driver, and returns its answer.
    pub(crate) fn ask(&self, step: Step) -> Result<Vec<u8>> {
        // Any command may take long.
        self.host.tick()?;
        self.host.suspend(step)
    }

    pub(super) fn top(&self) -> c_int {
        // SAFETY: invariant 1.
        unsafe { ffi::lua_gettop(self.thread) }
    }

    pub(super) fn last(&self) -> Value<'a> {
        self.read(self.top())
    }

    pub(super) fn reserve(&mut self, slots: c_int) -> Result {
        let needed = self.top() + slots;
        // SAFETY: invariant 1.
        if needed > self.room && unsafe { ffi::lua_checkstack(self.thread, slots) } == 0 {
            return Err(Error::Stack);
        }
        self.room = self.room.max(needed);
        Ok(())
    }

    pub(super) fn put(&mut self, value: Value<'_>) -> Result {
        self.reserve(1)?;
        if let Value::String(text) = value {
            self.require(text.len())?;
        }
        let thread = self.thread;
        // SAFETY: invariants 1 to 3.
        unsafe {
            match value {
                Value::Nil => ffi::lua_pushnil(thread),
                Value::Boolean(value) => ffi::lua_pushboolean(thread, value.into()),
                Value::Number(value) => ffi::lua_pushnumber(thread, value),
                Value::String([]) => ffi::lua_pushlstring_(thread, c"".as_ptr(), 0),
                Value::String(text) => {
                    ffi::lua_pushlstring_(thread, text.as_ptr().cast(), text.len())
                }
                Value::Table(Table(slot)) | Value::Function(slot) | Value::Thread(slot) => {
                    ffi::lua_pushvalue(thread, slot.0);
                }
                Value::Null => ffi::lua_pushlightuserdata(thread, ptr::null_mut()),
            }
        }
        Ok(())
    }

    /// `index` is of an occupied slot, counted from the bottom, or of an upvalue.
    pub(super) fn read(&self, index: c_int) -> Value<'a> {
        let thread = self.thread;
        // SAFETY: invariant 1.
        unsafe {
            match ffi::lua_type(thread, index) {
                ffi::LUA_TBOOLEAN => Value::Boolean(ffi::lua_toboolean(thread, index) != 0),
                ffi::LUA_TNUMBER => Value::Number(ffi::lua_tonumber(thread, index)),
                ffi::LUA_TSTRING => Value::String(self.bytes(index)),
                ffi::LUA_TTABLE => Value::Table(Table(Slot::new(index))),
                ffi::LUA_TFUNCTION => Value::Function(Slot::new(index)),
                ffi::LUA_TTHREAD => Value::Thread(Slot::new(index)),
                ffi::LUA_TLIGHTUSERDATA => Value::Null,
                _ => Value::Nil,
            }
        }
    }

    /// The slot holds a string, or a number that becomes one.
    fn bytes(&self, index: c_int) -> &'a [u8] {
        let mut len = 0;
        // SAFETY: invariant 2: the slot keeps the string alive, and Lua never moves or changes one.
        unsafe {
            let start = ffi::lua_tolstring(self.thread, index, &mut len);
            slice::from_raw_parts(start.cast(), len)
        }
    }
}
