//! An interpreter that keeps its state from one order to the next, even through a kill.

use std::cell::Cell;
use std::io;
use std::rc::Rc;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult};

use super::vm::{State, Yielder};
use super::{STACK_SIZE, functions, no_stack, not_started, sandbox};
use crate::{Failure, Function, Order, Outcome, Step};

pub(crate) struct Resident {
    /// It suspends itself with [`Step::Done`] after each order, and returns if it finds no other.
    interpreter: io::Result<Coroutine<Option<Vec<u8>>, Step, (), DefaultStack>>,
    desk: Rc<Desk>,
}

/// What passes between the interpreter's stack and the outside, besides steps.
#[derive(Default)]
struct Desk {
    order: Cell<Option<Order>>,
    is_working: Cell<bool>,
    registered: Cell<Vec<Function>>,
    memory: Cell<usize>,
}

impl Resident {
    pub(crate) fn new() -> Self {
        let desk = Rc::<Desk>::default();
        let inside = desk.clone();
        let body = move |yielder: &Yielder, _| {
            let mut state = None;
            while let Some(order) = inside.order.take() {
                inside.is_working.set(true);
                let outcome = inside.carry_out(order, &mut state, yielder);
                inside.is_working.set(false);
                yielder.suspend(Step::Done(outcome));
            }
        };
        let stack = DefaultStack::new(STACK_SIZE);
        Self { interpreter: stack.map(|stack| Coroutine::with_stack(stack, body)), desk }
    }

    /// The next [`resume`](Self::resume) begins it. The order before it has ended.
    pub(crate) fn give(&mut self, order: Order) {
        self.desk.order.set(Some(order));
    }

    /// Runs until the next step. `answer` is to the one before.
    pub(crate) fn resume(&mut self, answer: Vec<u8>) -> Step {
        match self.interpreter.as_mut().map(|it| it.resume(Some(answer))) {
            Ok(CoroutineResult::Yield(step)) => step,
            Ok(CoroutineResult::Return(())) => unreachable!("it is resumed only with an order"),
            Err(error) => Step::Done(Err(Failure::new(no_stack(error)))),
        }
    }

    /// Ends the present order, which fails its way out without another step.
    pub(crate) fn kill(&mut self) {
        self.desk.order.set(None);
        if let Ok(interpreter) = &mut self.interpreter
            && self.desk.is_working.get()
        {
            interpreter.resume(None);
        }
    }

    /// What the last [`Order::Register`] has found.
    pub(crate) fn take_registered(&mut self) -> Vec<Function> {
        self.desk.registered.take()
    }

    /// The bytes that it held at the end of the last order.
    pub(crate) fn memory(&self) -> usize {
        self.desk.memory.get()
    }
}

impl Desk {
    fn carry_out(&self, order: Order, state: &mut Option<State>, yielder: &Yielder) -> Outcome {
        let state = match state {
            Some(state) => state,
            None => {
                state.insert(sandbox::create_for_libraries(yielder).map_err(|_| not_started())?)
            }
        };
        let mut registered = Vec::new();
        let outcome = state.enter(yielder, |lua| functions::carry_out(lua, order, &mut registered));
        if state.is_killed() {
            state.revive();
            state.enter(yielder, |lua| lua.reset_collector());
        }
        self.registered.set(registered);
        self.memory.set(state.memory());
        outcome
    }
}

impl Drop for Resident {
    fn drop(&mut self) {
        self.kill();
        if let Ok(interpreter) = &mut self.interpreter
            && !interpreter.done()
        {
            interpreter.resume(None);
        }
    }
}
