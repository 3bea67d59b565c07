//! Lua scripts, in a sandbox with Valkey's libraries.
//!
//! [`run()`] takes a [`Script`] to its end. The script reaches the outside only through a [`Host`], which
//! runs its commands. Libraries of functions are loaded into an [`Engine`], and called likewise.
//! Nothing here knows of the store, of connections, or of what a command does.
//!
//! This crate is internal to `rdma-kv`. Its API may change in any release.

#![allow(missing_debug_implementations, reason = "its types hold users' scripts and data")]
#![cfg_attr(not(feature = "interpreter"), allow(dead_code))]

mod engine;
#[cfg_attr(not(feature = "interpreter"), path = "absent.rs")]
mod interpreter;
mod manifest;
mod run;
mod source;
#[cfg(test)]
mod tests;

use rdma_kv_protocol::resp::Version;

pub use self::engine::{Engine, Instance};
pub use self::manifest::{Function, Source};
pub use self::run::{Host, Killed, compile, run};
pub use self::source::{Digest, Flags, Script};

/// Whether this build can run anything. If not, whatever is tried fails with [`Failure::absent`].
pub const HAS_INTERPRETER: bool = cfg!(feature = "interpreter");

/// The most that an interpreter may hold, garbage included: twice the longest string of the store.
const MAX_MEMORY: usize = 1 << 30;

/// A command's name, and then its arguments.
pub type Words = Vec<Vec<u8>>;

/// How a script has ended: with its reply in RESP, or with an error.
pub type Outcome = Result<Vec<u8>, Failure>;

/// What a script is run with.
pub struct Inputs {
    /// Its `KEYS`.
    pub keys: Words,
    /// Its `ARGV`.
    pub arguments: Words,
    /// The client's version of RESP, for the result.
    pub version: Version,
}

/// How a script wants a command run.
#[derive(Clone, Copy)]
pub struct Manner {
    /// The version of RESP for the reply.
    pub version: Version,
    /// Whether replicas are to get its writes.
    pub is_replicated: bool,
    /// Whether the append-only file is.
    pub is_logged: bool,
}

/// An error reply.
#[derive(Debug)]
pub struct Failure {
    /// From the code on.
    pub text: Vec<u8>,
    /// It is passed on from a command, so the statistics have it already.
    pub is_counted: bool,
}

impl Failure {
    /// That of a build without the interpreter.
    pub fn absent() -> Self {
        Self::new("ERR this server cannot run scripts: it was built without the `lua` feature")
    }

    fn new(text: impl Into<Vec<u8>>) -> Self {
        Self { text: text.into(), is_counted: false }
    }
}

/// Why the interpreter has stopped.
pub(crate) enum Step {
    /// Resume it with this command's reply.
    Call(Words, Manner),
    /// Resume it with a boolean, in RESP3, of whether it may run this command. An error is raised.
    Permission(Words),
    /// It has run for about a millisecond. Resume it with nothing.
    Tick,
    Done(Outcome),
}

/// Work for the interpreter of an [`Engine`], which knows each library by a number.
pub(crate) enum Order {
    Compile(i64, Source),
    /// Runs the body that has been compiled.
    Register(i64),
    /// With the position of the function in its library.
    Call(i64, usize, Inputs),
    Unload(i64),
    /// Frees all garbage.
    Collect,
}
