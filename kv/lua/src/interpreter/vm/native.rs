//! Calls between Lua and Rust, in both directions.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::{mem, ptr};

use mlua::ffi::{self, lua_State};

use super::host::Host;
use super::{Error, OUT_OF_MEMORY, Result, Stack, Table, Value};

/// The registry's field for the value of an [`Error::Thrown`].
const THROWN: &str = "thrown";

/// The upvalues of every function that we make.
const CODE: c_int = ffi::lua_upvalueindex(1);
const CAPTURED: c_int = ffi::lua_upvalueindex(2);

/// A function that Lua can call.
pub(crate) type Native = fn(&mut Stack<'_>) -> Result<Return>;

/// How a [`Native`] goes on.
///
/// One that guards a standard function has captured it. That then runs in the same frame, so that its
/// errors have the script's position and its own name.
pub(crate) enum Return {
    /// With so many values from the top as its results.
    Top(usize),
    /// With the standard function.
    Standard,
    /// Likewise, once the value on top has replaced the argument at this position.
    StandardWith(usize),
    /// With the standard function, and then with this, whose arguments are the whole frame.
    StandardThen(Native),
}

/// Where a function is running.
pub(crate) struct Position {
    pub(crate) source: Vec<u8>,
    pub(crate) line: i32,
    pub(crate) is_lua: bool,
}

impl<'a> Stack<'a> {
    /// Makes a function, which can read back what it has [`captured`](Self::captured).
    pub(crate) fn function(&mut self, native: Native, captured: Value<'_>) -> Result<Value<'a>> {
        self.reserve(2)?;
        // SAFETY: invariant 3.
        unsafe { ffi::lua_pushlightuserdata(self.thread, native as *mut c_void) };
        self.put(captured)?;
        // SAFETY: the two upvalues are on top.
        unsafe { ffi::lua_pushcclosure(self.thread, enter, 2) };
        Ok(self.last())
    }

    pub(crate) fn captured(&self) -> Value<'a> {
        // Outside any function there are no upvalues to look at.
        if self.frame(0).is_some() { self.read(CAPTURED) } else { Value::Nil }
    }

    /// Returns one value.
    pub(crate) fn result<'v>(&mut self, value: impl Into<Value<'v>>) -> Result<Return> {
        self.results(&[value.into()])
    }

    pub(crate) fn results(&mut self, values: &[Value<'_>]) -> Result<Return> {
        values.iter().try_for_each(|&value| self.put(value))?;
        Ok(Return::Top(values.len()))
    }

    /// Keeps `value` for as long as the error takes to reach Lua.
    pub(crate) fn throw<'v>(&mut self, value: impl Into<Value<'v>>) -> Error {
        self.set(Table::REGISTRY, THROWN, value).err().unwrap_or(Error::Thrown)
    }

    /// Returns the function's first result, or passes on what it raises.
    pub(crate) fn call(&mut self, function: Value<'_>, args: &[Value<'_>]) -> Result<Value<'a>> {
        self.try_call(function, args, None)?.map_err(|raised| self.throw(raised))
    }

    /// Returns the function's first result, or what `handler` makes of what it raises.
    pub(crate) fn try_call(
        &mut self,
        function: Value<'_>,
        args: &[Value<'_>],
        handler: Option<Value<'_>>,
    ) -> Result<std::result::Result<Value<'a>, Value<'a>>> {
        let handler = handler.map_or(Ok(0), |it| self.put(it).map(|()| self.top()))?;
        [function].iter().chain(args).try_for_each(|&value| self.put(value))?;
        // SAFETY: the function and its arguments are on top, and the call is protected.
        self.protected(|thread| unsafe { ffi::lua_pcall(thread, args.len() as c_int, 1, handler) })
    }

    /// Returns a function, or the message of a syntax error. Bytecode is never loaded.
    pub(crate) fn compile(
        &mut self,
        code: &[u8],
        name: &[u8],
    ) -> Result<std::result::Result<Value<'a>, Value<'a>>> {
        // The parser does not keep its own copy of the name from the collector. This is the same one.
        let name = name.split(|&byte| byte == 0).next().unwrap_or_default();
        let Value::String(name) = self.push(name)? else { unreachable!("a string was pushed") };
        // After a space, bytecode's signature is a syntax error like any other.
        let is_bytecode = code.first() == ffi::LUA_SIGNATURE.first();
        let mut source =
            Source { prefix: if is_bytecode { b" " } else { b"" }, code, host: self.host };
        self.reserve(1)?;
        // SAFETY: Lua's strings end with a NUL, `source` outlives the call, and that is protected.
        self.protected(|thread| unsafe {
            ffi::lua_load(thread, read_source, (&raw mut source).cast(), name.as_ptr().cast())
        })
    }

    /// Level 0 is the running function, and level 1 its caller.
    pub(crate) fn position(&self, level: c_int) -> Option<Position> {
        let mut frame = self.frame(level)?;
        // SAFETY: the frame is active, and these options fill in strings that its function keeps.
        let (source, what) = unsafe {
            ffi::lua_getinfo(self.thread, c"Sl".as_ptr(), &mut frame);
            (CStr::from_ptr(frame.source), CStr::from_ptr(frame.what))
        };
        Some(Position {
            source: source.to_bytes().into(),
            line: frame.currentline,
            is_lua: what != c"C",
        })
    }

    fn frame(&self, level: c_int) -> Option<ffi::lua_Debug> {
        // SAFETY: invariant 1. The record has only integers and pointers.
        unsafe {
            let mut frame = mem::zeroed();
            (ffi::lua_getstack(self.thread, level, &mut frame) != 0).then_some(frame)
        }
    }

    /// `run` returns a status, and leaves a value on top either way.
    fn protected(
        &mut self,
        run: impl FnOnce(*mut lua_State) -> c_int,
    ) -> Result<std::result::Result<Value<'a>, Value<'a>>> {
        self.host.may_refuse.set(true);
        let status = run(self.thread);
        self.host.may_refuse.set(false);
        self.spend(1)?;
        Ok(if status == ffi::LUA_OK { Ok(self.last()) } else { Err(self.last()) })
    }

    /// Puts on top what is to be raised, or its text.
    fn prepare(&mut self, error: Error) -> Result<Raise> {
        let (value, raise) = match &error {
            Error::Message(text) => (text.as_str().into(), Raise::Located),
            Error::Argument(position, text) => (text.as_str().into(), Raise::Argument(*position)),
            Error::Reply(text) => (self.record("err", *text)?.into(), Raise::AsItIs),
            Error::Thrown => (self.get(Table::REGISTRY, THROWN)?, Raise::AsItIs),
            Error::Stack => ("stack overflow".into(), Raise::Located),
            Error::Memory | Error::Killed => return Err(error),
        };
        self.put(value).map(|()| raise)
    }
}

#[derive(Clone, Copy)]
enum Raise {
    AsItIs,
    Located,
    Argument(usize),
}

/// What Lua calls for every [`Native`]. It owns nothing, so errors may jump out of it (invariant 4).
unsafe extern "C-unwind" fn enter(thread: *mut lua_State) -> c_int {
    // SAFETY: `Stack::function` made this closure, and Lua gives its frame `LUA_MINSTACK` free slots.
    unsafe {
        let mut native = mem::transmute::<*mut c_void, Native>(ffi::lua_touserdata(thread, CODE));
        let mut spare = ffi::LUA_MINSTACK;
        loop {
            let args = ffi::lua_gettop(thread);
            let next = match run(thread, native, spare) {
                Ok(Return::Top(count)) => return ffi::lua_gettop(thread).min(count as c_int),
                Ok(next) => next,
                Err(Raise::AsItIs) => ffi::lua_error(thread),
                Err(Raise::Located) => {
                    return ffi::luaL_error(thread, c"%s".as_ptr(), ffi::lua_tostring(thread, -1));
                }
                Err(Raise::Argument(at)) => {
                    return ffi::luaL_argerror(thread, at as c_int, ffi::lua_tostring(thread, -1));
                }
            };
            let mut kept = args;
            if let Return::StandardWith(position) = next {
                ffi::lua_replace(thread, position as c_int);
                kept = kept.max(position as c_int);
            }
            ffi::lua_settop(thread, kept);
            let standard =
                ffi::lua_tocfunction(thread, CAPTURED).expect("a guard has its function");
            let count = standard(thread);
            let Return::StandardThen(then) = next else { return count };
            (native, spare) = (then, 0);
        }
    }
}

/// # Safety
///
/// `thread` is running a C function, whose frame has `spare` free slots.
#[inline(never)]
unsafe fn run(
    thread: *mut lua_State,
    native: Native,
    spare: c_int,
) -> std::result::Result<Return, Raise> {
    // SAFETY: the caller's. No value outlives `native`, so the frame can be emptied after it.
    unsafe {
        let host = Host::of(thread);
        host.may_refuse.set(false);
        let outcome = native(&mut Stack::new(thread, host, spare)).map_err(|error| {
            ffi::lua_settop(thread, 0);
            Stack::new(thread, host, ffi::LUA_MINSTACK).prepare(error).unwrap_or_else(|_| {
                ffi::lua_pushlstring_(thread, OUT_OF_MEMORY.as_ptr().cast(), OUT_OF_MEMORY.len());
                Raise::AsItIs
            })
        });
        host.may_refuse.set(true);
        outcome
    }
}

struct Source<'a> {
    prefix: &'a [u8],
    code: &'a [u8],
    host: &'a Host,
}

/// Feeds the parser in pieces, so that it too can be interrupted.
unsafe extern "C-unwind" fn read_source(
    _: *mut lua_State,
    source: *mut c_void,
    len: *mut usize,
) -> *const c_char {
    const PIECE: usize = 1 << 10;

    // SAFETY: `Stack::compile` passed a `Source`, and Lua a place for the length.
    let (source, len) = unsafe { (&mut *source.cast::<Source<'_>>(), &mut *len) };
    if source.host.tick().is_err() {
        return ptr::null();
    }
    let mut piece = mem::take(&mut source.prefix);
    if piece.is_empty() {
        (piece, source.code) = source.code.split_at(source.code.len().min(PIECE));
    }
    *len = piece.len();
    piece.as_ptr().cast()
}
