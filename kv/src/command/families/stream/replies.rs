//! Entries in replies, and lists whose length is known only at their end.

use rdma_kv_protocol::resp::Version;
use rdma_kv_store::collections::stream::{Id, Item};

use crate::buffer::Reply;
use crate::command::Result;

pub(super) fn write_id(id: Id, reply: &mut Reply) {
    reply.bulk(&id.text());
}

#[inline]
pub(super) fn write_item(item: Item<'_>, reply: &mut Reply) {
    reply.array(2);
    write_id(item.id, reply);
    let fields = item.fields();
    reply.array(2 * fields.len());
    fields.for_each(|(name, value)| {
        name.with_bytes(|name| reply.bulk(name));
        value.with_bytes(|value| reply.bulk(value));
    });
}

/// Writes an array, and returns its length.
#[inline]
pub(super) fn write_all<T>(
    mut elements: impl Iterator<Item = T>,
    reply: &mut Reply,
    mut write: impl FnMut(T, &mut Reply),
) -> Result<usize> {
    let start = reply.get_ref().len();
    let len = elements.try_fold(0, |len, element| {
        write(element, reply);
        reply.check_size().map(|()| len + 1)
    })?;
    insert(start, reply, |reply| reply.array(len));
    Ok(len)
}

/// The reply of `XREAD` or `XREADGROUP`: each stream that has something to give, with its entries.
pub(super) struct Streams {
    start: usize,
    pub(super) len: usize,
}

impl Streams {
    pub(super) fn start(reply: &Reply) -> Self {
        Self { start: reply.get_ref().len(), len: 0 }
    }

    /// Adds a stream, whose entries `write` adds. If that fails, it adds nothing.
    pub(super) fn add(
        &mut self,
        key: &[u8],
        reply: &mut Reply,
        write: impl FnOnce(&mut Reply) -> Result<usize>,
    ) -> Result {
        let mark = reply.mark();
        if reply.version() == Version::Resp2 {
            reply.array(2);
        }
        reply.bulk(key);
        write(reply).inspect_err(|_| reply.rewind(mark))?;
        self.len += 1;
        Ok(())
    }

    pub(super) fn finish(self, reply: &mut Reply) {
        insert(self.start, reply, |reply| match (self.len, reply.version()) {
            (0, _) => reply.null_array(),
            (len, Version::Resp2) => reply.array(len),
            (len, Version::Resp3) => reply.map(len),
        });
    }
}

/// Puts a header before all that was written from `start` on, which has no shared value in it.
/// That costs less than going over the entries twice.
fn insert(start: usize, reply: &mut Reply, header: impl FnOnce(&mut Reply)) {
    let end = reply.get_ref().len();
    header(reply);
    let len = reply.get_ref().len() - end;
    reply.get_mut()[start..].rotate_right(len);
}
