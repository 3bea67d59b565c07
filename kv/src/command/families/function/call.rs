//! `FCALL`.

use std::time::Instant;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use rdma_kv_lua::{Failure, HAS_INTERPRETER};
use rdma_kv_protocol::resp::{encode_command, parse_integer};

use crate::buffer::Reply;
use crate::command::families::scripting::{Driver, inputs};
use crate::command::{Args, Error, Result, Unit};
use crate::shared::{Invocation, instance_of};

pub(super) fn fcall<'a>(
    unit: &'a mut Unit<'_>,
    args: Args<'a>,
    reply: &'a mut Reply,
) -> LocalBoxFuture<'a, Result> {
    async move {
        unit.await_libraries()?;
        let server = unit.session.server.clone();
        let found = server.store.libraries().function(&args[1]);
        let (library, index) = found.ok_or_else(not_found)?;
        let instance = instance_of(&library).ok_or_else(not_found)?;
        let count =
            parse_integer(&args[2]).ok_or(Error::Fixed("ERR Bad number of keys provided"))?;
        let (inputs, function) =
            (inputs(args, count, reply.version())?, &instance.functions()[index]);

        let mut request = Vec::new();
        encode_command(&mut request, args.iter());
        let invocation =
            Invocation { name: function.name.clone(), request, started: Instant::now() };
        let turn = server.scripts.running.begin(Some(invocation));
        let mut driver = Driver::new(unit, args, Some(function.flags), turn)?;
        let outcome = instance.call(index, inputs, &mut driver).await;
        driver.finish(outcome, "ERR Script killed by user with FUNCTION KILL.", reply)
    }
    .boxed_local()
}

fn not_found() -> Error {
    if HAS_INTERPRETER { Error::Fixed("ERR Function not found") } else { Failure::absent().into() }
}
