//! Reading values out of a client's memory, for `SETFROM`.

use std::io;

use rdma_kv_protocol::stream::Direct;
use rdma_kv_runtime::fabric::{Buffer, Remote};
use rdma_kv_runtime::yield_now;
use rdma_kv_store::{Blob, MIN_REGISTERED};

/// The most in one read. Over shared memory that is a copy, which the core's other clients wait for.
const PIECE: u64 = 4 << 20;

/// The same, for a value whose own memory cannot be registered.
const BOUNCED_PIECE: u64 = 128 << 10;

/// Also returns how many bytes had to be copied.
pub(super) async fn fetch(direct: &Direct, remotes: &[Remote]) -> io::Result<(Vec<Blob>, usize)> {
    let (mut values, mut copied) = (Vec::new(), 0);
    for &from in remotes {
        let mut value = Buffer::with_capacity(from.len as usize)?;
        let is_pinned = value.capacity() >= MIN_REGISTERED && direct.try_pin(&value);
        let step = if is_pinned { PIECE } else { BOUNCED_PIECE };
        for start in (0..from.len).step_by(step as usize) {
            let piece =
                from.slice(start..from.len.min(start + step)).ok_or(io::ErrorKind::InvalidInput)?;
            if start > 0 {
                yield_now().await;
            }
            if is_pinned {
                value = append(direct, value, piece).await?;
            } else {
                value.extend_from_slice(
                    &append(direct, Buffer::with_capacity(step as usize)?, piece).await?,
                );
                copied += if from.len as usize >= MIN_REGISTERED { piece.len as usize } else { 0 };
            }
        }
        values.push(if value.len() < MIN_REGISTERED { Blob::new(&value) } else { value.into() });
    }
    Ok((values, copied))
}

async fn append(direct: &Direct, buffer: Buffer, from: Remote) -> io::Result<Buffer> {
    let (outcome, buffer) = direct.read_more(buffer, from).await;
    outcome.map(|()| buffer)
}
