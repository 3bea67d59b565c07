//! Takes numbers and strings from the input, and sums and counts the bytes that it has taken.

use std::mem;

use futures::io::{AsyncBufRead, AsyncBufReadExt as _};
use rdma_kv_runtime::fabric::Buffer;
use rdma_kv_store::MAX_PACKED_VALUE;

use super::error::{Error, Result};
use super::format::{Checksum, prefix};
use super::lzf;

/// The most memory that is set aside for bytes that have been announced but have not arrived.
const MAX_RESERVED: usize = 64 << 20;

pub(super) struct Source<R> {
    input: R,
    pub(super) checksum: Checksum,
    position: u64,
    /// For a short string that came in pieces.
    gathered: Vec<u8>,
    /// Likewise, for one that came compressed.
    expanded: Vec<u8>,
}

impl<R: AsyncBufRead + Unpin> Source<R> {
    pub(super) fn new(input: R, checksum: bool) -> Self {
        let checksum = Checksum::new(checksum);
        Self { input, checksum, position: 0, gathered: Vec::new(), expanded: Vec::new() }
    }

    pub(super) fn position(&self) -> u64 {
        self.position
    }

    pub(super) async fn peek(&mut self) -> Result<u8> {
        self.take(|buffer| (0, buffer[0])).await
    }

    pub(super) fn byte(&mut self) -> impl Future<Output = Result<u8>> {
        self.take(|buffer| (1, buffer[0]))
    }

    pub(super) async fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (mut array, mut filled) = ([0; N], 0);
        while filled < N {
            let copy = |buffer: &[u8]| {
                let count = buffer.len().min(N - filled);
                array[filled..][..count].copy_from_slice(&buffer[..count]);
                (count, count)
            };
            filled += self.take(copy).await?;
        }
        Ok(array)
    }

    pub(super) async fn length(&mut self) -> Result<u64> {
        let first = self.byte().await?;
        self.length_from(first).await
    }

    /// Gives `visit` the next string, in whatever form it is written.
    pub(super) async fn string<T>(&mut self, visit: impl FnOnce(&[u8]) -> T) -> Result<T> {
        let number = match self.byte().await? {
            prefix::INTEGER_8 => i8::from_le_bytes(self.array().await?).into(),
            prefix::INTEGER_16 => i16::from_le_bytes(self.array().await?).into(),
            prefix::INTEGER_32 => i32::from_le_bytes(self.array().await?),
            prefix::LZF => return self.compressed(visit).await,
            first => {
                let len = size(self.length_from(first).await?)?;
                return self.bytes(len, visit).await;
            }
        };
        Ok(visit(itoa::Buffer::new().format(number).as_bytes()))
    }

    /// Gives `visit` the next `len` bytes, in place if the input's buffer has them all.
    pub(super) async fn bytes<T>(
        &mut self,
        len: usize,
        visit: impl FnOnce(&[u8]) -> T,
    ) -> Result<T> {
        if len == 0 {
            return Ok(visit(&[]));
        }
        let in_place = |buffer: &[u8]| match buffer.get(..len) {
            Some(bytes) => (len, Ok(visit(bytes))),
            None => (0, Err(visit)),
        };
        match self.take(in_place).await? {
            Ok(outcome) => Ok(outcome),
            Err(visit) if len > MAX_PACKED_VALUE => Ok(visit(&self.gather(len, Vec::new()).await?)),
            Err(visit) => {
                let spare = mem::take(&mut self.gathered);
                self.gathered = self.gather(len, spare).await?;
                Ok(visit(&self.gathered))
            }
        }
    }

    /// Reads `len` bytes into memory that the store can keep.
    pub(super) async fn buffer(&mut self, len: usize) -> Result<Buffer> {
        let mut bytes = Buffer::with_capacity(len)?;
        while bytes.len() < len {
            let append = |buffer: &[u8]| {
                let count = buffer.len().min(len - bytes.len());
                bytes.extend_from_slice(&buffer[..count]);
                (count, ())
            };
            self.take(append).await?;
        }
        Ok(bytes)
    }

    async fn gather(&mut self, len: usize, mut bytes: Vec<u8>) -> Result<Vec<u8>> {
        bytes.clear();
        while bytes.len() < len {
            let missing = len - bytes.len();
            if bytes.len() == bytes.capacity() {
                bytes.try_reserve_exact(missing.min(MAX_RESERVED.max(bytes.len())))?;
            }
            let append = |buffer: &[u8]| {
                let count = buffer.len().min(missing).min(bytes.capacity() - bytes.len());
                bytes.extend_from_slice(&buffer[..count]);
                (count, ())
            };
            self.take(append).await?;
        }
        Ok(bytes)
    }

    async fn compressed<T>(&mut self, visit: impl FnOnce(&[u8]) -> T) -> Result<T> {
        let (stored, len) = (size(self.length().await?)?, size(self.length().await?)?);
        let is_long = len > MAX_PACKED_VALUE;
        let mut bytes = if is_long { Vec::new() } else { mem::take(&mut self.expanded) };
        self.bytes(stored, |input| lzf::decompress(input, len, &mut bytes)).await??;
        if is_long {
            return Ok(visit(&bytes));
        }
        self.expanded = bytes;
        Ok(visit(&self.expanded))
    }

    async fn length_from(&mut self, first: u8) -> Result<u64> {
        Ok(match first {
            ..prefix::LENGTH_14 => first.into(),
            prefix::LENGTH_14..prefix::LENGTH_32 => {
                u16::from_be_bytes([first - prefix::LENGTH_14, self.byte().await?]).into()
            }
            prefix::LENGTH_32 => u32::from_be_bytes(self.array().await?).into(),
            prefix::LENGTH_64 => u64::from_be_bytes(self.array().await?),
            _ => return Err(Error::Damaged("a length")),
        })
    }

    /// Shows `look` at least one byte. It returns how many it has used, and what it made of them.
    #[inline]
    pub(super) async fn take<T>(&mut self, look: impl FnOnce(&[u8]) -> (usize, T)) -> Result<T> {
        let buffer = self.input.fill_buf().await?;
        if buffer.is_empty() {
            return Err(Error::Truncated);
        }
        let (used, outcome) = look(buffer);
        self.checksum.update(&buffer[..used]);
        self.input.consume_unpin(used);
        self.position += used as u64;
        Ok(outcome)
    }
}

/// Takes a string off `buffer`, if it is short, in the plain form, and all there.
#[inline]
pub(super) fn split_string<'a>(buffer: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (len, rest) = match **buffer {
        [len @ ..prefix::LENGTH_14, ref rest @ ..] => (len.into(), rest),
        [high @ ..prefix::LENGTH_32, low, ref rest @ ..] => {
            (u16::from_be_bytes([high - prefix::LENGTH_14, low]).into(), rest)
        }
        _ => return None,
    };
    let string;
    (string, *buffer) = rest.split_at_checked(len)?;
    Some(string)
}

fn size(length: u64) -> Result<usize> {
    length.try_into().map_err(|_| Error::Damaged("a length"))
}
