//! Finding the commands in a log's bytes. It is stricter than a client's parser: there are no inline
//! commands, since any damage would pass for one.

use std::mem;

use rdma_kv_protocol::resp::{Batch, Request, RequestParser};

/// The longest line that starts with `#`. Such a line notes something for tools, such as the time.
const MAX_NOTE: usize = 1024;

/// How many places [`ends_in_command`] tries.
const MAX_CANDIDATES: usize = 64;

pub(super) struct Scanner {
    /// The bytes that have yet to be scanned are `buffer[start..]`.
    buffer: Vec<u8>,
    start: usize,
    /// Where in the file those are.
    offset: u64,
    parser: RequestParser,
    batch: Batch,
}

impl Scanner {
    /// One for the bytes from `offset` on.
    pub(super) fn new(offset: u64) -> Self {
        let (buffer, start, batch) = Default::default();
        Self { buffer, start, offset, parser: parser(), batch }
    }

    /// Where the next command starts.
    pub(super) fn offset(&self) -> u64 {
        self.offset
    }

    /// The bytes that the unfinished command says it still has, at least.
    pub(super) fn outstanding(&self) -> u64 {
        self.parser.outstanding() as u64
    }

    pub(super) fn feed(&mut self, bytes: &[u8]) {
        self.buffer.drain(..mem::take(&mut self.start));
        self.buffer.extend_from_slice(bytes);
    }

    /// The next command, if it has been fed whole, or what is wrong at [`offset`](Self::offset).
    pub(super) fn next(&mut self) -> Result<Option<Request<'_>>, String> {
        while self.buffer.get(self.start) == Some(&b'#') {
            let rest = &self.buffer[self.start..];
            match memchr::memchr(b'\n', &rest[..rest.len().min(MAX_NOTE)]) {
                Some(end) => {
                    (self.start, self.offset) = (self.start + end + 1, self.offset + end as u64 + 1)
                }
                None if rest.len() < MAX_NOTE => return Ok(None),
                None => return Err("a note is longer than 1 KiB".into()),
            }
        }
        let rest = &self.buffer[self.start..];
        match rest {
            [] | [b'*'] => return Ok(None),
            [b'*', b'1'..=b'9', ..] => {}
            _ => return Err("no command starts there".into()),
        }
        (self.parser.parse(rest, &mut self.batch, 1))
            .map_err(|error| error.to_string().escape_debug().to_string())?;
        let len = self.batch.consumed();
        (self.start, self.offset) = (self.start + len, self.offset + len as u64);
        Ok(self.batch.get(0, rest))
    }
}

fn parser() -> RequestParser {
    let mut parser = RequestParser::default();
    // The server that wrote them has applied its own limit.
    parser.limits_mut().bulk_len = isize::MAX as usize;
    parser
}

/// Whether a whole command ends where `bytes` do, and starts on a line of its own within them.
///
/// A length that damage has made too large looks like a write that was cut short. But the commands
/// that it has swallowed are still there, and the last of them ends with the file.
pub(super) fn ends_in_command(bytes: &[u8]) -> bool {
    let starts = memchr::memmem::rfind_iter(bytes, b"\r\n*").map(|at| at + 2);
    starts.take(MAX_CANDIDATES).any(|start| {
        let (rest, mut batch) = (&bytes[start..], Batch::new());
        let is_parsed = parser().parse(rest, &mut batch, 1).is_ok();
        is_parsed && batch.get(0, rest).is_some_and(|command| command.end() == rest.len())
    })
}
