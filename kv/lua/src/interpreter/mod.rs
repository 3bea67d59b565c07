//! The interpreter, as a state machine.
//!
//! Lua 5.1 cannot yield from a hook or across `pcall`. So it runs on a stack of its own, and that
//! whole stack is suspended for each command and each tick.

mod evaluate;
mod functions;
mod library;
mod readonly;
mod resident;
mod sandbox;
mod to_lua;
mod to_resp;
mod vm;

use std::cell::Cell;
use std::io;
use std::sync::Arc;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult};

pub(crate) use self::resident::Resident;
use self::vm::{State, Yielder};
use super::{Failure, Inputs, Outcome, Script, Step};

/// Room for Lua's 200 nested C calls, with the deepest pattern, JSON or reply on top, even without
/// optimisation. Only the pages that get used take memory.
const STACK_SIZE: usize = 16 << 20;

/// A state that holds more after a script is closed, with its garbage and all that it has compiled.
const MAX_IDLE_MEMORY: usize = 32 << 20;

thread_local! {
    /// A script leaves nothing in it that another could see, so even servers may share it.
    static IDLE: Cell<Option<(State, DefaultStack)>> = const { Cell::new(None) };
}

type Interpreter = Coroutine<Option<Vec<u8>>, Step, (Option<State>, Outcome), DefaultStack>;

/// One run of a script. Dropping it kills the script.
pub(crate) struct Execution(Phase);

enum Phase {
    Running(Interpreter),
    /// What every further `resume` fails with.
    Over(String),
}

impl Execution {
    pub(crate) fn new(script: Arc<Script>, inputs: Inputs) -> Self {
        Self::start(script, Some(inputs))
    }

    /// Only checks that the script compiles.
    pub(crate) fn compile(script: Arc<Script>) -> Self {
        Self::start(script, None)
    }

    /// Runs until the next step. `answer` is to the one before.
    pub(crate) fn resume(&mut self, answer: Vec<u8>) -> Step {
        self.advance(Some(answer))
    }

    fn start(script: Arc<Script>, inputs: Option<Inputs>) -> Self {
        let (state, stack) = match IDLE.take() {
            Some((state, stack)) => (Some(state), Ok(stack)),
            None => (None, DefaultStack::new(STACK_SIZE)),
        };
        let body = move |yielder: &Yielder, _| {
            let Ok(mut state) = state.map_or_else(|| sandbox::create(yielder), Ok) else {
                return (None, Err(not_started()));
            };
            let outcome = state.enter(yielder, |lua| evaluate::evaluate(lua, &script, inputs));
            let is_reusable = !state.is_killed() && state.memory() <= MAX_IDLE_MEMORY;
            (is_reusable.then_some(state), outcome)
        };
        Self(match stack {
            Ok(stack) => Phase::Running(Coroutine::with_stack(stack, body)),
            Err(error) => Phase::Over(no_stack(&error)),
        })
    }

    fn advance(&mut self, answer: Option<Vec<u8>>) -> Step {
        let (state, outcome) = match &mut self.0 {
            Phase::Over(reason) => return Step::Done(Err(Failure::new(reason.as_str()))),
            Phase::Running(interpreter) => match interpreter.resume(answer) {
                CoroutineResult::Yield(step) => return step,
                CoroutineResult::Return(ending) => ending,
            },
        };
        if let Phase::Running(interpreter) =
            std::mem::replace(&mut self.0, Phase::Over(String::new()))
        {
            IDLE.set(state.map(|state| (state, interpreter.into_stack())));
        }
        Step::Done(outcome)
    }
}

impl Drop for Execution {
    fn drop(&mut self) {
        // A killed script is never suspended again. It fails its way out, freeing what it holds.
        if matches!(&self.0, Phase::Running(it) if it.started() && !it.done()) {
            self.advance(None);
        }
    }
}

fn not_started() -> Failure {
    Failure::new("ERR the interpreter could not be started")
}

fn no_stack(error: &io::Error) -> String {
    format!("ERR cannot allocate a stack for the script: {error}")
}
