//! Reads a file, one key at a time.

use std::sync::Arc;
use std::{io, mem};

use futures::io::AsyncBufRead;
use rdma_kv_store::collections::Limits;
use rdma_kv_store::{DbIndex, Entry, Timestamp};

use super::error::{Error, Result};
use super::format::{FIRST_WITH_CHECKSUM, VALKEY_VERSION, code, is_readable};
use super::source::{Source, split_string};
use super::value;

/// Valkey writes about ten auxiliary fields. Any beyond these bounds are skipped. The longest is
/// that of a cluster's moving slots, with up to 47 bytes for each.
const MAX_AUX_FIELDS: usize = 64;
const MAX_AUX_LEN: usize = 1 << 20;

/// Reads an RDB file, and not a byte beyond its end.
///
/// Input that is damaged, cut short or needs something that we lack gives an error of kind
/// [`InvalidData`](io::ErrorKind::InvalidData), with the reason, the key and the offset. Only the
/// end of the file tells whether the keys before it were sound.
pub struct Reader<R> {
    source: Source<R>,
    limits: Limits,
    version: u16,
    aux: Vec<(Vec<u8>, Vec<u8>)>,
    libraries: Vec<Arc<[u8]>>,
    database: DbIndex,
    key: Vec<u8>,
    /// Whether the value of `key` is being read.
    in_value: bool,
    ended: bool,
}

impl<R: AsyncBufRead + Unpin> Reader<R> {
    /// Reads the header, and the auxiliary fields after it. Collections will take the forms that
    /// `limits` call for. Without `checksum`, the file's is not checked.
    pub async fn new(input: R, limits: Limits, checksum: bool) -> io::Result<Self> {
        let mut reader = Self {
            source: Source::new(input, checksum),
            limits,
            version: 0,
            aux: Vec::new(),
            libraries: Vec::new(),
            database: DbIndex::default(),
            key: Vec::new(),
            in_value: false,
            ended: false,
        };
        reader.header().await.map_err(|error| reader.locate(error))?;
        Ok(reader)
    }

    /// The next key, even if it has expired, or `None` once the trailer has been checked.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, or fails, the reader has lost its place and is of no more use.
    pub async fn next(&mut self) -> io::Result<Option<(DbIndex, Entry)>> {
        let entry = self.entry().await.map_err(|error| self.locate(error))?;
        Ok(entry.map(|entry| (self.database, entry)))
    }

    /// The latest value of an auxiliary field, among those read so far.
    pub fn aux(&self, name: &str) -> Option<&[u8]> {
        self.aux.iter().find(|(it, _)| it == name.as_bytes()).map(|(_, value)| &value[..])
    }

    /// The sources of the libraries of functions that have been read since the last call.
    pub fn take_libraries(&mut self) -> Vec<Arc<[u8]>> {
        mem::take(&mut self.libraries)
    }

    /// The number of bytes read.
    pub fn position(&self) -> u64 {
        self.source.position()
    }

    fn locate(&self, error: Error) -> io::Error {
        error.locate(self.in_value.then_some(&self.key), self.position())
    }

    async fn header(&mut self) -> Result {
        self.version = version(&self.source.array().await?).ok_or(Error::Header)?;
        if !is_readable(self.version) {
            return Err(Error::Version(self.version));
        }
        while self.source.peek().await? == code::AUX {
            self.source.byte().await?;
            self.aux_field().await?;
        }
        Ok(())
    }

    async fn entry(&mut self) -> Result<Option<Entry>> {
        let mut deadline = None;
        while !self.ended {
            let code = match self.source.take(|buffer| start_record(buffer, deadline)).await? {
                Start::Whole(entry) => return Ok(Some(entry)),
                Start::Code(code) => code,
            };
            match code {
                code if code::has_key(code) => {
                    self.source.string(|key| key.clone_into(&mut self.key)).await?;
                    self.in_value = true;
                    let deadline = deadline.take();
                    let (source, limits) = (&mut self.source, &self.limits);
                    let entry = value::read(source, code, &self.key, deadline, limits).await?;
                    self.in_value = false;
                    if entry.is_some() {
                        return Ok(entry);
                    }
                }
                code::DEADLINE_MILLIS => {
                    let millis = i64::from_le_bytes(self.source.array().await?);
                    // To Valkey, that is no deadline.
                    deadline = (millis != -1).then(|| timestamp(millis));
                }
                code::DEADLINE_SECONDS => {
                    let seconds = i32::from_le_bytes(self.source.array().await?);
                    deadline = Some(timestamp(1000 * i64::from(seconds)));
                }
                code::DATABASE => {
                    let number = self.source.length().await?;
                    let index = number.try_into().ok().and_then(DbIndex::new);
                    self.database = index.ok_or(Error::Database(number))?;
                }
                code::FREQUENCY => _ = self.source.byte().await?,
                code::IDLE_TIME => self.skip_lengths(1).await?,
                code::DATABASE_SIZES => self.skip_lengths(2).await?,
                code::SLOT_SIZES => self.skip_lengths(3).await?,
                code::SLOT_IMPORT => self.skip_slot_import().await?,
                code::FUNCTIONS => self.libraries.push(self.source.string(|it| it.into()).await?),
                code::AUX => self.aux_field().await?,
                code::END => self.trailer().await?,
                code => return Err(Error::of_code(code)),
            }
        }
        Ok(None)
    }

    async fn skip_lengths(&mut self, count: usize) -> Result {
        for _ in 0..count {
            self.source.length().await?;
        }
        Ok(())
    }

    /// A cluster node's note of the slots that it is taking over: a name, and ranges of slots.
    async fn skip_slot_import(&mut self) -> Result {
        self.source.string(|_| ()).await?;
        for _ in 0..self.source.length().await? {
            self.skip_lengths(2).await?;
        }
        Ok(())
    }

    async fn aux_field(&mut self) -> Result {
        let mut short = async || {
            self.source.string(|text| (text.len() <= MAX_AUX_LEN).then(|| text.to_vec())).await
        };
        if let (Some(name), Some(value)) = (short().await?, short().await?) {
            self.aux.retain(|(it, _)| *it != name);
            if self.aux.len() < MAX_AUX_FIELDS {
                self.aux.push((name, value));
            }
        }
        Ok(())
    }

    async fn trailer(&mut self) -> Result {
        if self.version >= FIRST_WITH_CHECKSUM {
            let computed = self.source.checksum.finish();
            let stored = u64::from_le_bytes(self.source.array().await?);
            if stored != 0 && computed.is_some_and(|computed| computed != stored) {
                return Err(Error::Checksum);
            }
        }
        self.ended = true;
        Ok(())
    }
}

/// What one look at the input makes of a record.
enum Start {
    Whole(Entry),
    Code(u8),
}

/// Most records are a short key and a short string, and most of those are in the buffer already.
#[inline]
fn start_record(buffer: &[u8], deadline: Option<Timestamp>) -> (usize, Start) {
    let (code, mut rest) = (buffer[0], &buffer[1..]);
    if code == code::STRING
        && let Some(key) = split_string(&mut rest)
        && let Some(value) = split_string(&mut rest)
    {
        let entry = Entry::new(key, value, deadline);
        return (buffer.len() - rest.len(), Start::Whole(entry));
    }
    (1, Start::Code(code))
}

/// An entry cannot hold the epoch itself, and any time so long ago will do.
fn timestamp(millis: i64) -> Timestamp {
    Timestamp(millis.max(1))
}

fn version(header: &[u8; 9]) -> Option<u16> {
    let valkey = header.strip_prefix(b"VALKEY");
    let version = valkey.or(header.strip_prefix(b"REDIS"))?.iter().try_fold(0, |sum, digit| {
        digit.is_ascii_digit().then(|| 10 * sum + u16::from(digit - b'0'))
    })?;
    (valkey.is_some() == (version >= VALKEY_VERSION)).then_some(version)
}
