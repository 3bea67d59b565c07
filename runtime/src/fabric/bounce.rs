//! Reads that cannot land in the caller's buffer, and so land in small ones and are copied.

use std::cell::Cell;
use std::io;

use futures::lock::{Mutex, MutexGuard};
use futures::stream::{self, StreamExt, TryStreamExt};

use super::link::{Landing, Op};
use super::memory::Use;
use super::{Buffer, QueuePair, Remote, can_spare};

/// The size of a read, and how many are in flight. Together they are several times what a 100 Gb/s
/// link holds.
const PIECE: usize = 128 << 10;
const LANES: usize = 8;

#[derive(Default)]
pub(super) struct Bounce {
    /// Each has one read at a time. It keeps its buffer if that is the connection's own.
    lanes: [Mutex<Option<Buffer>>; LANES],
    turn: Cell<usize>,
}

impl Bounce {
    /// Fills `out` from `from`, which has the same length.
    pub(super) async fn read(
        &self,
        pair: &QueuePair,
        landing: Landing,
        from: Remote,
        out: &mut [u8],
    ) -> io::Result<()> {
        let lanes = if can_spare(LANES * PIECE) { LANES } else { 1 };
        let piece = async |(index, out): (usize, &mut [u8])| {
            let mut lane = self.lane(lanes).await;
            let mut sink = match (lane.take(), landing) {
                (Some(sink), _) => sink,
                (None, Landing::Private) => Buffer::private(PIECE, 1, Use::Sink)?.remove(0),
                (None, _) => Buffer::with_capacity(PIECE)?,
            };
            let addr = from.addr.wrapping_add((index * PIECE) as u64);
            let from = Remote { addr, len: out.len() as u64, ..from };
            sink.clear();
            let op = sink.expect(from.len).map(|()| Op::Read { from });
            let (result, sink) = pair.run(op, sink).await;
            result?;
            sink.read_part(0, out);
            *lane = (landing == Landing::Private).then_some(sink);
            Ok(())
        };
        let pieces = stream::iter(out.chunks_mut(PIECE).enumerate());
        pieces.map(Ok).try_for_each_concurrent(lanes, piece).await
    }

    /// The first that is free, so that a connection pins only as many buffers as it needs.
    async fn lane(&self, among: usize) -> MutexGuard<'_, Option<Buffer>> {
        match self.lanes[..among].iter().find_map(Mutex::try_lock) {
            Some(lane) => lane,
            None => {
                self.lanes[self.turn.replace((self.turn.get() + 1) % LANES) % among].lock().await
            }
        }
    }
}
