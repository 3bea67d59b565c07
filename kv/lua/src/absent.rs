//! In place of the interpreter, in a build without it.

use std::sync::Arc;

use super::{Failure, Inputs, Script, Step};

pub(crate) struct Execution;

impl Execution {
    pub(crate) fn new(_: Arc<Script>, _: Inputs) -> Self {
        Self
    }

    pub(crate) fn compile(_: Arc<Script>) -> Self {
        Self
    }

    pub(crate) fn resume(&mut self, _: Vec<u8>) -> Step {
        Step::Done(Err(Failure::new(
            "ERR this server cannot run scripts: it was built without the `lua` feature",
        )))
    }
}
