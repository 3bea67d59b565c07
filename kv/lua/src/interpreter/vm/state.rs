//! An interpreter.

use std::ffi::CStr;
use std::rc::Rc;

use mlua::ffi::{self, lua_CFunction, lua_State};

use super::host::{HOOK_PERIOD, Host, Yielder, allocate, hook};
use super::{Stack, Table, Value};

/// `os` is here for its clock, which is all that the sandbox keeps of it.
const LIBRARIES: [lua_CFunction; 5] = [
    ffi::luaopen_base,
    ffi::luaopen_table,
    ffi::luaopen_string,
    ffi::luaopen_math,
    ffi::luaopen_os,
];

/// Lua makes these where a refusal of memory would end the process, unless they exist already.
const UNPROTECTED_MESSAGES: [&CStr; 3] =
    [c"error in error handling", c"C stack overflow", c"cannot resume non-suspended coroutine"];

pub(crate) struct State {
    main: *mut lua_State,
    /// Lua has a pointer to it.
    host: Rc<Host>,
}

impl State {
    /// The standard libraries are whole, and in the registry's `globals`.
    pub(crate) fn new() -> Self {
        let host = Rc::new(Host::new());
        // SAFETY: the host outlives the state and refuses nothing yet, so none of this fails.
        unsafe {
            let main = ffi::lua_newstate(allocate, Rc::as_ptr(&host).cast_mut().cast());
            for open in LIBRARIES {
                ffi::lua_pushcfunction(main, open);
                ffi::lua_call(main, 0, 0);
            }
            for message in UNPROTECTED_MESSAGES {
                ffi::lua_pushboolean(main, 1);
                ffi::lua_setfield(main, ffi::LUA_REGISTRYINDEX, message.as_ptr());
            }
            ffi::lua_pushvalue(main, ffi::LUA_GLOBALSINDEX);
            ffi::lua_setfield(main, ffi::LUA_REGISTRYINDEX, c"globals".as_ptr());
            // Coroutines inherit it.
            ffi::lua_sethook(main, Some(hook), ffi::LUA_MASKCOUNT, HOOK_PERIOD);
            Self { main, host }
        }
    }

    /// Works on the state, which suspends itself through `yielder`.
    pub(crate) fn enter<T>(
        &mut self,
        yielder: &Yielder,
        body: impl for<'a> FnOnce(&mut Stack<'a>) -> T,
    ) -> T {
        // SAFETY: invariant 1: the state is borrowed exclusively, and no function is running.
        let mut stack = unsafe { Stack::new(self.main, &self.host, 0) };
        self.host.attach(yielder, || stack.scope(body))
    }

    /// Chunks that are compiled from now on have the registry's table `name` as their globals.
    pub(crate) fn set_environment(&mut self, name: &str) {
        // SAFETY: invariant 1, as in `enter`. The table is on top, where `get` left it.
        unsafe {
            let mut stack = Stack::new(self.main, &self.host, 0);
            assert!(matches!(stack.get(Table::REGISTRY, name), Ok(Value::Table(_))));
            ffi::lua_replace(self.main, ffi::LUA_GLOBALSINDEX);
        }
    }

    pub(crate) fn memory(&self) -> usize {
        self.host.used.get()
    }

    pub(crate) fn is_killed(&self) -> bool {
        self.host.is_killed.get()
    }

    /// Lets it run again after a kill.
    pub(crate) fn revive(&mut self) {
        self.host.is_killed.set(false);
    }
}

impl Drop for State {
    fn drop(&mut self) {
        // SAFETY: nothing borrows the state, and closing it runs no code (invariant 4).
        unsafe { ffi::lua_close(self.main) }
    }
}
