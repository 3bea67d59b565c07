//! Writes a file, one key at a time.

use std::io::{self, Write};

use rdma_kv_store::{DbIndex, Entry};

use super::format::{Version, code};
use super::functions;
use super::sink::{Sink, code_of};

/// Writes an RDB file. It holds nothing back between calls, and never flushes its output.
///
/// A long string reaches the output in one `write_all`, from where it is stored. After an error the
/// file cannot be completed.
pub struct Writer<W> {
    sink: Sink<W>,
    database: Option<DbIndex>,
}

impl<W: Write> Writer<W> {
    /// Writes the header and the auxiliary fields. Without `checksum`, the file will end in zeros,
    /// which tell a reader not to check it.
    pub fn new(
        out: W,
        version: Version,
        aux: &[(&str, String)],
        checksum: bool,
    ) -> io::Result<Self> {
        let mut sink = Sink::new(out, checksum);
        sink.put(version.header().as_bytes());
        for (name, value) in aux {
            sink.put(&[code::AUX]);
            sink.string(name.as_bytes())?;
            sink.string(value.as_bytes())?;
        }
        sink.pass_on()?;
        Ok(Self { sink, database: None })
    }

    /// Writes the source of a library of functions.
    pub fn library(&mut self, source: &[u8]) -> io::Result<()> {
        functions::write(&mut self.sink, source)?;
        self.sink.pass_on()
    }

    /// Writes a key with its value and deadline. Databases may come in any order.
    pub fn entry(&mut self, database: DbIndex, entry: &Entry) -> io::Result<()> {
        let sink = &mut self.sink;
        if self.database.replace(database) != Some(database) {
            sink.put(&[code::DATABASE]);
            sink.length(database.get());
        }
        if let Some(deadline) = entry.deadline() {
            sink.put(&[code::DEADLINE_MILLIS]);
            sink.put(&deadline.0.to_le_bytes());
        }
        sink.put(&[code_of(entry)]);
        sink.string(entry.key())?;
        sink.value(entry)?;
        sink.pass_on()
    }

    /// Writes the trailer.
    pub fn finish(mut self) -> io::Result<W> {
        self.sink.put(&[code::END]);
        self.sink.finish()
    }
}
