//! Streams, in Valkey's three encodings.
//!
//! A stream is its [nodes](node), its length and counters, and then its [groups](group). The second
//! encoding adds the counters that a group's lag is computed from. The third, which we write, adds
//! the time at which each consumer was last active.

mod group;
mod node;

use std::io::{self, Write};

use futures::io::AsyncBufRead;
use rdma_kv_store::collections::stream::{Id, Tally};
use rdma_kv_store::collections::{Limits, Stream};

use super::error::{Error, Result};
use super::format::code;
use super::packed::listpack::Packer;
use super::sink::Sink;
use super::source::Source;

const DAMAGED: Error = Error::Damaged("a stream");

/// Nodes keep the size that they were saved with, so the limits play no part.
pub(super) async fn read<R: AsyncBufRead + Unpin>(
    source: &mut Source<R>,
    code: u8,
    _: &Limits,
) -> Result<Stream> {
    let mut stream = Stream::default();
    let log = stream.log_mut();
    for _ in 0..source.length().await? {
        let base =
            source.string(|bytes| bytes.try_into().map(unpack_id)).await?.or(Err(DAMAGED))?;
        let loaded = source.string(|bytes| node::read(bytes, base, log)).await?;
        loaded.ok_or(Error::Damaged("a stream's node"))?;
    }
    let (len, last_id) = (source.length().await?, read_id(source).await?);
    let mut tally = Tally { last_id, added: len, max_deleted: Id::MIN };
    if code >= code::STREAM_2 {
        // The first ID, which the nodes have told.
        read_id(source).await?;
        tally.max_deleted = read_id(source).await?;
        tally.added = source.length().await?;
    }
    if len != log.len() as u64 || log.set_tally(tally).is_err() {
        return Err(DAMAGED);
    }
    for _ in 0..source.length().await? {
        let name = source.string(<[u8]>::to_vec).await?;
        let group = group::read(source, code, stream.log()).await?;
        if !stream.add_group(&name, group) {
            return Err(group::DAMAGED);
        }
    }
    Ok(stream)
}

pub(super) fn write<W: Write>(sink: &mut Sink<W>, stream: &Stream) -> io::Result<()> {
    let (log, mut packer) = (stream.log(), Packer::default());
    sink.length(log.node_count());
    for node in log.nodes() {
        sink.string(&pack_id(node::pack(node, &mut packer)))?;
        sink.string(packer.finish())?;
    }
    let Tally { last_id, added, max_deleted } = log.tally();
    sink.length(log.len());
    [last_id, log.first_id(), max_deleted].into_iter().for_each(|id| write_id(sink, id));
    sink.length(added as usize);
    sink.length(stream.group_count());
    stream.groups().try_for_each(|(name, group)| {
        sink.string(name)?;
        group::write(sink, group)
    })
}

/// An ID as two lengths.
async fn read_id<R: AsyncBufRead + Unpin>(source: &mut Source<R>) -> Result<Id> {
    Ok(Id { millis: source.length().await?, sequence: source.length().await? })
}

fn write_id<W: Write>(sink: &mut Sink<W>, id: Id) {
    sink.length(id.millis as usize);
    sink.length(id.sequence as usize);
}

/// An ID as bytes that sort like it.
fn pack_id(id: Id) -> [u8; 16] {
    u128::from(id).to_be_bytes()
}

fn unpack_id(bytes: [u8; 16]) -> Id {
    u128::from_be_bytes(bytes).into()
}
