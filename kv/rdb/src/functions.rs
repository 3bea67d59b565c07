//! What `FUNCTION DUMP` gives and `FUNCTION RESTORE` takes: the record that a file has for each
//! library, the format's version, and a checksum.

use std::io::{self, Write};
use std::sync::Arc;

use futures::FutureExt as _;

use super::format::{VERSION, code};
use super::sink::Sink;
use super::source::Source;

/// Why a payload gives no libraries.
#[derive(Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The version or the checksum is wrong.
    Trailer,
    /// It has a record of some other kind.
    Foreign,
    /// A library cannot be read.
    Damaged,
}

/// The payload with these libraries' sources.
pub fn encode<'a>(libraries: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut sink = Sink::new(Vec::new(), true);
    let payload = libraries.into_iter().try_for_each(|it| write(&mut sink, it)).and_then(|()| {
        sink.put(&VERSION.to_le_bytes());
        sink.finish()
    });
    payload.expect("a vector takes every write")
}

/// The sources of the libraries in a payload.
pub fn decode(payload: &[u8]) -> Result<Vec<Arc<[u8]>>, Refusal> {
    let body = super::payload::body(payload).ok_or(Refusal::Trailer)?;
    let read = async {
        let (mut source, mut libraries) = (Source::new(body, false), Vec::new());
        while let Ok(code) = source.byte().await {
            if code != code::FUNCTIONS {
                return Err(Refusal::Foreign);
            }
            libraries.push(source.string(|it| it.into()).await.map_err(|_| Refusal::Damaged)?);
        }
        Ok(libraries)
    };
    read.now_or_never().expect("a slice is always ready")
}

pub(super) fn write(sink: &mut Sink<impl Write>, library: &[u8]) -> io::Result<()> {
    sink.put(&[code::FUNCTIONS]);
    sink.string(library)
}
