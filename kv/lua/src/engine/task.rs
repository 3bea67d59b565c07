//! An engine's task, which serves one request at a time.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender};
use rdma_kv_runtime::yield_now;

use super::{Gauges, receive};
use crate::interpreter::Resident;
use crate::{Failure, Function, MAX_MEMORY, Order, Source, Step};

/// The longest that a library's text may take to compile. Nobody can kill that.
const COMPILING: Duration = Duration::from_secs(10);

/// Memory may grow to twice what the last collection left, and this much more, before the next.
const SPARE_MEMORY: usize = 32 << 20;

pub(super) enum Request {
    Load {
        number: i64,
        source: Source,
        limit: Duration,
        reply: UnboundedSender<Result<Vec<Function>, Failure>>,
    },
    /// Each answer has it take a step. It is killed if the answers end before it does.
    Call {
        order: Order,
        answers: UnboundedReceiver<Vec<u8>>,
        step: UnboundedSender<Step>,
    },
    Unload(i64),
}

pub(super) async fn serve(mut requests: UnboundedReceiver<Request>, gauges: Arc<Gauges>) {
    let (mut resident, mut settled) = (Resident::new(), 0);
    while let Some(request) = receive(&mut requests).await {
        let has_succeeded = match request {
            Request::Load { number, source, limit, reply } => {
                let outcome = load(&mut resident, number, source, limit).await;
                gauges.memory.store(resident.memory(), Relaxed);
                let has_succeeded = outcome.is_ok();
                reply.unbounded_send(outcome).is_ok() && has_succeeded
            }
            Request::Call { order, answers, step } => {
                call(&mut resident, order, answers, &step).await
            }
            Request::Unload(number) => {
                let _ = carry_out(&mut resident, Order::Unload(number), Duration::MAX).await;
                false
            }
        };
        // Lua collects only as it allocates, and near the limit it is refused before it does.
        let is_tight = resident.memory() > MAX_MEMORY / 2 && !has_succeeded;
        if is_tight || resident.memory() > 2 * settled + SPARE_MEMORY {
            let _ = carry_out(&mut resident, Order::Collect, Duration::MAX).await;
            settled = resident.memory();
        }
        gauges.memory.store(resident.memory(), Relaxed);
        yield_now().await;
    }
}

async fn load(
    resident: &mut Resident,
    number: i64,
    source: Source,
    limit: Duration,
) -> Result<Vec<Function>, Failure> {
    carry_out(resident, Order::Compile(number, source), COMPILING).await?;
    carry_out(resident, Order::Register(number), limit).await?;
    Ok(resident.take_registered())
}

/// Returns whether it has ended without an error.
async fn call(
    resident: &mut Resident,
    order: Order,
    mut answers: UnboundedReceiver<Vec<u8>>,
    steps: &UnboundedSender<Step>,
) -> bool {
    resident.give(order);
    while let Some(answer) = receive(&mut answers).await {
        let step = resident.resume(answer);
        let ending = if let Step::Done(outcome) = &step { Some(outcome.is_ok()) } else { None };
        let _ = steps.unbounded_send(step);
        match ending {
            Some(has_succeeded) => return has_succeeded,
            // The caller may be quick enough that this core would otherwise serve nobody else.
            None => yield_now().await,
        }
    }
    resident.kill();
    false
}

/// For an order that calls no command. Only the time in which it runs counts against `limit`.
async fn carry_out(resident: &mut Resident, order: Order, limit: Duration) -> Result<(), Failure> {
    resident.give(order);
    let mut spent = Duration::ZERO;
    while spent <= limit {
        let started = Instant::now();
        if let Step::Done(outcome) = resident.resume(Vec::new()) {
            return outcome.map(drop);
        }
        spent += started.elapsed();
        yield_now().await;
    }
    resident.kill();
    Err(Failure::new("ERR Error registering functions: ERR FUNCTION LOAD timeout"))
}
