//! Scripts: their source, a server's cache of them, and the interpreter.
//!
//! Nothing here knows of the store. An [`Execution`] is a state machine: each time that it is resumed
//! it gives a [`Step`], which its driver acts on.
#![cfg_attr(not(feature = "lua"), allow(dead_code))]

#[cfg(not(feature = "lua"))]
mod absent;
#[path = "../../src/shared/scripts/cache.rs"]
mod cache;
#[cfg(feature = "lua")]
#[path = "interpreter/mod.rs"]
mod lua;
#[path = "../../src/shared/scripts/running.rs"]
mod running;
mod source;

use rdma_kv_protocol::resp::Version;

#[cfg(not(feature = "lua"))]
pub(crate) use self::absent::Execution;
pub(crate) use self::cache::{Cache, Tenure};
#[cfg(feature = "lua")]
pub(crate) use self::lua::Execution;
pub(crate) use self::running::{KillError, Running, Turn};
pub(crate) use self::source::{Digest, Script};

/// What the cores of one server share.
#[derive(Default)]
pub(crate) struct Scripts {
    pub(crate) cache: parking_lot::Mutex<Cache>,
    pub(crate) running: Running,
}

/// A command's name, and then its arguments.
pub(crate) type Words = Vec<Vec<u8>>;

/// What a script is run with.
pub(crate) struct Inputs {
    pub(crate) keys: Words,
    pub(crate) arguments: Words,
    /// That of the client, for the result.
    pub(crate) version: Version,
}

/// Why a script has stopped.
pub(crate) enum Step {
    /// Resume it with this command's reply, in this version of RESP.
    Call(Words, Version),
    /// Resume it with a boolean, in RESP3, of whether it may run this command. An error is raised.
    Permission(Words),
    /// It has run for about a millisecond. Resume it with nothing.
    Tick,
    /// It has ended, with its reply in RESP.
    Done(Result<Vec<u8>, Failure>),
}

/// An error reply.
#[derive(Debug)]
pub(crate) struct Failure {
    /// From the code on.
    pub(crate) text: Vec<u8>,
    /// It is passed on from a command, so the statistics have it already.
    pub(crate) is_counted: bool,
}

impl Failure {
    fn new(text: impl Into<Vec<u8>>) -> Self {
        Self { text: text.into(), is_counted: false }
    }
}
