//! A safe face for Lua's C API, and the only unsafe code of scripting.
//!
//! It stands on `mlua::ffi` and not on `mlua::Lua`, whose errors reach a script as userdata and not as
//! Valkey's strings and tables, and which panics when a script makes it hold 8,000 values at once.
//!
//! # Invariants
//!
//! 1. A [`Stack`] has a live Lua thread and its [`Host`](host::Host), and is the only user of that
//!    thread's innermost frame.
//! 2. A [`Value<'a>`] that a stack returned stays in its slot, and so alive, for `'a`. Slots are
//!    popped only at the end of a [`Stack::scope`], which no value of its own can leave.
//! 3. Room is reserved before every push.
//! 4. Lua's errors are `longjmp`s, and none crosses a Rust frame that has something to drop. While a
//!    `Stack` is in use the allocator refuses nothing, tables are accessed raw and with valid keys,
//!    no userdata exists and so no finalizer, and Lua code runs only in protected calls. The memory
//!    limit is reached long before a table's. Errors are raised only by `native::enter` and the hook.
//! 5. A host's yielder is set only while its interpreter runs on that yielder's stack.
#![allow(unsafe_code)]

mod error;
mod host;
mod native;
mod stack;
mod state;
mod value;

pub(super) use self::error::{Error, OUT_OF_MEMORY, Result};
pub(super) use self::host::Yielder;
pub(super) use self::native::{Native, Return};
pub(super) use self::stack::Stack;
pub(super) use self::state::State;
pub(super) use self::value::{Table, Value};
