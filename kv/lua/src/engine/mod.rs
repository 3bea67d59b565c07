//! The interpreter that libraries live in.
//!
//! A library's functions may keep state in their upvalues, so it must exist only once. An interpreter
//! cannot leave its thread, so an [`Engine`] is a task on one core, and every core sends it requests.
//! A function's commands come back to the core of its caller.

mod task;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicUsize};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use rdma_kv_runtime::{spawn, yield_now};

use self::task::Request;
use crate::run::drive;
use crate::{Failure, Function, Host, Inputs, Order, Outcome, Source, Step};

/// How long either side looks for the other's message before it lets its core sleep. Waking a core
/// takes longer than most functions do.
const VIGIL: Duration = Duration::from_micros(50);

/// An interpreter for libraries. It ends once every clone and every [`Instance`] is dropped.
#[derive(Clone)]
pub struct Engine {
    requests: UnboundedSender<Request>,
    gauges: Arc<Gauges>,
}

#[derive(Default)]
struct Gauges {
    /// The libraries so far, by which each gets its number.
    loads: AtomicI64,
    memory: AtomicUsize,
}

/// A library that has been loaded. Dropping it unloads it.
pub struct Instance {
    engine: Engine,
    number: i64,
    functions: Vec<Function>,
}

impl Engine {
    /// Starts one on this core.
    pub fn start() -> Self {
        let ((requests, queue), gauges) = (unbounded(), Arc::<Gauges>::default());
        drop(spawn(task::serve(queue, gauges.clone())));
        Self { requests, gauges }
    }

    /// Compiles a library and runs its body, which registers its functions. The body is stopped once
    /// it has run for `limit`.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: the library is unloaded again.
    pub async fn load(&self, source: Source, limit: Duration) -> Result<Instance, Failure> {
        let (number, (reply, mut replies)) = (self.gauges.loads.fetch_add(1, Relaxed), unbounded());
        let mut instance = Instance { engine: self.clone(), number, functions: Vec::new() };
        self.send(Request::Load { number, source, limit, reply });
        instance.functions = receive(&mut replies).await.ok_or_else(stopped)??;
        Ok(instance)
    }

    /// The bytes that the interpreter held after its last request, garbage included.
    pub fn memory(&self) -> usize {
        self.gauges.memory.load(Relaxed)
    }

    /// If the task has ended with its runtime, whoever awaits an answer finds that out.
    fn send(&self, request: Request) {
        let _ = self.requests.unbounded_send(request);
    }
}

impl Instance {
    /// Where it lives.
    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// In the order in which it registered them.
    pub fn functions(&self) -> &[Function] {
        &self.functions
    }

    /// Runs the function at `index` of [`functions`](Self::functions), as [`run`](crate::run()) runs
    /// a script.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future kills the function. What it has done so far keeps its effect.
    pub async fn call<H: Host>(
        &self,
        index: usize,
        inputs: Inputs,
        host: &mut H,
    ) -> Result<Outcome, H::Abort> {
        let ((answer, answers), (step, mut steps)) = (unbounded(), unbounded());
        let order = Order::Call(self.number, index, inputs);
        self.engine.send(Request::Call { order, answers, step });
        let resume = async |bytes| {
            let _ = answer.unbounded_send(bytes);
            receive(&mut steps).await.unwrap_or_else(|| Step::Done(Err(stopped())))
        };
        drive(resume, host).await
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        self.engine.send(Request::Unload(self.number));
    }
}

/// The next message, or `None` if its sender is gone.
async fn receive<T>(messages: &mut UnboundedReceiver<T>) -> Option<T> {
    let started = Instant::now();
    while started.elapsed() < VIGIL {
        match messages.poll_next_unpin(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(message) => return message,
            Poll::Pending => yield_now().await,
        }
    }
    messages.next().await
}

fn stopped() -> Failure {
    Failure::new("ERR the interpreter has stopped")
}
