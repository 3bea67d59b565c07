//! Streams, in Valkey's three encodings.

use std::io::{self, Write};

use futures::io::AsyncBufRead;
use rdma_kv_store::collections::{Limits, Stream};

use super::error::{Error, Result};
use super::sink::Sink;
use super::source::Source;

pub(super) async fn read<R: AsyncBufRead + Unpin>(
    _: &mut Source<R>,
    _code: u8,
    _: &Limits,
) -> Result<Stream> {
    Err(Error::Unsupported("streams"))
}

pub(super) fn write<W: Write>(_: &mut Sink<W>, _: &Stream) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
