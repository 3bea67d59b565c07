//! Reading values out of a client's memory, for `SETFROM`.

use std::future::poll_fn;
use std::io;

use futures::stream::{self, StreamExt, TryStreamExt};
use rdma_kv_protocol::stream::Direct;
use rdma_kv_runtime::fabric::{Buffer, Remote};
use rdma_kv_runtime::yield_now;
use rdma_kv_store::{Blob, MIN_REGISTERED};

use crate::config::Transport;

/// The values that are read at once over RDMA, which is as many reads as a queue pair has in flight.
/// The runtime also splits a long value into several.
const VALUES_IN_FLIGHT: usize = 16;

/// The most in one read over shared memory. That is a copy, which the core's other clients wait for.
const SHM_PIECE: u64 = 4 << 20;

/// Also returns how many bytes of large values had to be copied.
pub(super) async fn fetch(
    direct: &Direct,
    transport: Transport,
    remotes: Vec<Remote>,
) -> io::Result<(Vec<Blob>, usize)> {
    let (width, piece) =
        if transport == Transport::Rdma { (VALUES_IN_FLIGHT, u64::MAX) } else { (1, SHM_PIECE) };
    let mut reads = stream::iter(remotes).map(|from| read(direct, from, piece)).buffered(width);
    let (mut values, mut copied) = (Vec::new(), 0);
    while let Some((value, was_copied)) = reads.try_next().await? {
        copied += if was_copied { value.len() } else { 0 };
        values.push(value);
    }
    Ok((values, copied))
}

/// Also returns whether it is a large value that was copied.
async fn read(direct: &Direct, from: Remote, piece: u64) -> io::Result<(Blob, bool)> {
    let len = from.len as usize;
    let is_large = len >= MIN_REGISTERED;
    // A small one moves on to the heap. Few sizes mean few parts of the pool to register.
    let mut value = Buffer::with_capacity(if is_large { len } else { len.next_power_of_two() })?;
    let is_copied =
        is_large && !(direct.reads_in_place() && poll_fn(|cx| direct.poll_pin(cx, &value)).await);
    while let Some(rest) = from.slice(value.len() as u64..).filter(|rest| rest.len > 0) {
        if !value.is_empty() {
            yield_now().await;
        }
        let outcome;
        (outcome, value) =
            direct.read_sparingly(value, Remote { len: rest.len.min(piece), ..rest }).await;
        outcome?;
    }
    Ok((if is_large { value.into() } else { Blob::new(&value) }, is_copied))
}
