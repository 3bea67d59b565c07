//! A request that outlives the input that it came in.

use std::ops::Range;

use rdma_kv_protocol::resp::Request;
use rdma_kv_store::{KeyHash, footprint};

use super::{Args, Error, Result, Row, table};

/// A command of the right arity, with its arguments.
pub(crate) struct Call {
    pub(super) command: &'static Row,
    bytes: Vec<u8>,
    words: Vec<Range<usize>>,
    hashes: Vec<KeyHash>,
}

impl Call {
    /// Fails if `words`, which are not none, name no command or have the wrong number of arguments.
    /// `named` is the command that the first of them stands for, and lends the call its own name.
    pub(super) fn resolved<'a>(
        mut words: impl Iterator<Item = &'a [u8]>,
        named: Option<&'static Row>,
    ) -> Result<Self> {
        let sent = words.next().unwrap_or_default();
        let own = named.map(|it| it.name.as_bytes()).filter(|it| !it.eq_ignore_ascii_case(sent));
        let (bytes, words) = concatenate([own.unwrap_or(sent)].into_iter().chain(words));
        let request = Request::new(&bytes, &words);
        if named.is_none() && table::find(sent).is_some() {
            return Err(table::unknown_command(request));
        }
        let command = table::resolve(request).ok_or_else(|| table::unknown(request))?;
        if !command.accepts(request.len()) {
            return Err(Error::Composed(Error::ARITY.message(command.name).into()));
        }
        let mut hashes = Vec::new();
        command.hash_keys(request, &mut hashes);
        Ok(Self { command, bytes, words, hashes })
    }

    /// The command of `args` with other `words`, which have the same keys.
    pub(super) fn reworded<'a>(args: Args<'_>, words: impl Iterator<Item = &'a [u8]>) -> Self {
        let (bytes, words) = concatenate(words);
        Self { command: args.command, bytes, words, hashes: args.hashes.into() }
    }

    pub(super) fn args(&self) -> Args<'_> {
        Args {
            command: self.command,
            request: Request::new(&self.bytes, &self.words),
            hashes: &self.hashes,
        }
    }

    pub(super) fn size(&self) -> usize {
        let parts = [self.bytes.capacity(), size_of_val(&*self.words), size_of_val(&*self.hashes)];
        size_of::<Self>() + parts.map(footprint).iter().sum::<usize>()
    }
}

impl From<Args<'_>> for Call {
    fn from(args: Args<'_>) -> Self {
        Self::reworded(args, args.iter())
    }
}

fn concatenate<'a>(words: impl Iterator<Item = &'a [u8]>) -> (Vec<u8>, Vec<Range<usize>>) {
    let mut bytes = Vec::new();
    let append = |word: &[u8]| {
        bytes.extend_from_slice(word);
        bytes.len() - word.len()..bytes.len()
    };
    let words = words.map(append).collect();
    (bytes, words)
}
