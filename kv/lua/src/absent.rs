//! In place of the interpreter, in a build without it.

use std::sync::Arc;

use super::{Failure, Function, Inputs, Order, Script, Step};

pub(crate) struct Execution;

impl Execution {
    pub(crate) fn new(_: Arc<Script>, _: Inputs) -> Self {
        Self
    }

    pub(crate) fn compile(_: Arc<Script>) -> Self {
        Self
    }

    pub(crate) fn resume(&mut self, _: Vec<u8>) -> Step {
        Step::Done(Err(Failure::absent()))
    }
}

pub(crate) struct Resident;

impl Resident {
    pub(crate) fn new() -> Self {
        Self
    }

    pub(crate) fn give(&mut self, _: Order) {}

    pub(crate) fn resume(&mut self, _: Vec<u8>) -> Step {
        Step::Done(Err(Failure::absent()))
    }

    pub(crate) fn kill(&mut self) {}

    pub(crate) fn take_registered(&mut self) -> Vec<Function> {
        Vec::new()
    }

    pub(crate) fn memory(&self) -> usize {
        0
    }
}
