//! Reading values out of a client's memory, for `SETFROM` and `SETFROMV`.

use std::cell::Cell;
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

/// The most that is read in one turn over shared memory. That is a copy, which the core's other
/// clients wait for.
const SHM_TURN: u64 = 2 << 20;

/// Also returns how many bytes of large values had to be copied.
pub(super) async fn fetch(
    direct: &Direct,
    transport: Transport,
    wanted: Vec<Vec<Remote>>,
) -> io::Result<(Vec<Blob>, usize)> {
    let (width, turn) =
        if transport == Transport::Rdma { (VALUES_IN_FLIGHT, u64::MAX) } else { (1, SHM_TURN) };
    let reader = Reader { direct, turn, left: Cell::new(turn) };
    let mut reads = stream::iter(&wanted).map(|parts| reader.read(parts)).buffered(width);
    let (mut values, mut copied) = (Vec::new(), 0);
    while let Some((value, was_copied)) = reads.try_next().await? {
        copied += if was_copied { value.len() } else { 0 };
        values.push(value);
    }
    Ok((values, copied))
}

struct Reader<'a> {
    direct: &'a Direct,
    /// The bytes that it reads in one turn, and those that are left of this one.
    turn: u64,
    left: Cell<u64>,
}

impl Reader<'_> {
    /// Also returns whether it is a large value that was copied.
    async fn read(&self, parts: &[Remote]) -> io::Result<(Blob, bool)> {
        let (direct, len) =
            (self.direct, parts.iter().map(|part| part.len as usize).sum::<usize>());
        let is_large = len >= MIN_REGISTERED;
        // A small one moves on to the heap. Few sizes mean few parts of the pool to register.
        let mut value =
            Buffer::with_capacity(if is_large { len } else { len.next_power_of_two() })?;
        let is_copied = is_large
            && !(direct.reads_in_place() && poll_fn(|cx| direct.poll_pin(cx, &value)).await);
        for part in parts {
            let start = value.len();
            while let Some(rest) =
                part.slice((value.len() - start) as u64..).filter(|it| it.len > 0)
            {
                let from = Remote { len: self.allowance(rest.len).await, ..rest };
                let outcome;
                (outcome, value) = direct.read_sparingly(value, from).await;
                outcome?;
            }
        }
        Ok((if is_large { value.into() } else { Blob::new(&value) }, is_copied))
    }

    /// How much of `len` may be read now, after the core's other clients if this turn is used up.
    async fn allowance(&self, len: u64) -> u64 {
        if self.left.get() == 0 {
            yield_now().await;
            self.left.set(self.turn);
        }
        let len = len.min(self.left.get());
        self.left.set(self.left.get() - len);
        len
    }
}
