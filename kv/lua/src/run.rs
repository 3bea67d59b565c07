//! Driving the interpreter: passing its commands to a [`Host`], and sharing the core while it runs.

use std::sync::Arc;

use rdma_kv_runtime::yield_now;

use crate::interpreter::Execution;
use crate::{Failure, Inputs, Manner, Outcome, Script, Step, Words};

/// Whoever runs a script's commands.
pub trait Host {
    /// What ends a script from outside. The script cannot catch it.
    type Abort: From<Killed>;

    /// Runs a command, and returns its reply or its error.
    fn call(
        &mut self,
        words: Words,
        manner: Manner,
    ) -> impl Future<Output = Result<Vec<u8>, Self::Abort>>;

    /// Whether the script is allowed a command, or `None` if the words are not a valid one.
    fn may_call(&self, words: &Words) -> Option<bool>;

    /// Asked after each command, and about once a millisecond.
    fn is_killed(&self) -> bool;
}

/// A script was stopped before its end.
#[derive(Debug, PartialEq, Eq)]
pub struct Killed;

/// Runs a script. About once a millisecond it lets the core's other tasks run.
///
/// # Cancel safety
///
/// Dropping the future kills the script. The commands that it has called keep their effect.
pub async fn run<H: Host>(
    script: Arc<Script>,
    inputs: Inputs,
    host: &mut H,
) -> Result<Outcome, H::Abort> {
    let mut execution = Execution::new(script, inputs);
    drive(async |answer| execution.resume(answer), host).await
}

/// `resume` takes the answer to one step, and gives the next step.
pub(crate) async fn drive<H: Host>(
    mut resume: impl AsyncFnMut(Vec<u8>) -> Step,
    host: &mut H,
) -> Result<Outcome, H::Abort> {
    let mut answer = Vec::new();
    while !host.is_killed() {
        answer = match resume(answer).await {
            Step::Call(words, manner) => host.call(words, manner).await?,
            Step::Permission(words) => permission(host.may_call(&words)).into(),
            Step::Tick => {
                yield_now().await;
                Vec::new()
            }
            Step::Done(outcome) => return Ok(outcome),
        };
    }
    Err(Killed.into())
}

/// Checks that a script compiles. A long one lets the core's other tasks run meanwhile.
///
/// # Cancel safety
///
/// Cancel safe: it has no effect.
pub async fn compile(
    script: Arc<Script>,
    is_killed: impl Fn() -> bool,
) -> Result<Result<(), Failure>, Killed> {
    let mut compilation = Execution::compile(script);
    while !is_killed() {
        match compilation.resume(Vec::new()) {
            Step::Done(outcome) => return Ok(outcome.map(drop)),
            _ => yield_now().await,
        }
    }
    Err(Killed)
}

fn permission(verdict: Option<bool>) -> &'static [u8] {
    match verdict {
        Some(true) => b"#t\r\n",
        Some(false) => b"#f\r\n",
        None => b"-ERR Invalid command passed to server.acl_check_cmd()\r\n",
    }
}
