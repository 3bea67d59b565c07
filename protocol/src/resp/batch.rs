//! Parsed requests, kept as positions in the caller's buffer.

use std::fmt;
use std::ops::{Index, Range};

/// The requests that one call of [`RequestParser::parse`](super::RequestParser::parse) found.
///
/// A batch borrows nothing and keeps its capacity, so one can be reused for ever, and shared by
/// several connections in turn. To read it, pass the same input that was parsed.
#[derive(Debug, Default)]
pub struct Batch {
    pub(super) entries: Vec<Entry>,
    pub(super) args: Vec<Range<usize>>,
    /// The arguments of inline requests, which differ from the input once quotes are removed.
    pub(super) unquoted: Vec<u8>,
    pub(super) consumed: usize,
}

#[derive(Debug)]
pub(super) struct Entry {
    /// Which of the batch's `args` are this request's.
    pub(super) args: Range<usize>,
    pub(super) end: usize,
    /// Whether those `args` point into `unquoted` instead of the input.
    pub(super) inline: bool,
}

impl Batch {
    /// Creates an empty batch, without allocating.
    pub fn new() -> Self {
        Self::default()
    }

    /// The number of requests.
    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether there is no request. Blank lines may still have been [consumed](Self::consumed).
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// How many bytes to drop from the front of the input before the next parse.
    #[inline]
    pub fn consumed(&self) -> usize {
        self.consumed
    }

    /// The request at `index`.
    #[inline]
    pub fn get<'a>(&'a self, index: usize, input: &'a [u8]) -> Option<Request<'a>> {
        self.entries.get(index).map(|entry| self.request(entry, input))
    }

    /// The requests, in order.
    #[inline]
    pub fn iter<'a>(
        &'a self,
        input: &'a [u8],
    ) -> impl ExactSizeIterator<Item = Request<'a>> + Clone + use<'a> {
        self.entries.iter().map(move |entry| self.request(entry, input))
    }

    #[inline]
    fn request<'a>(&'a self, entry: &Entry, input: &'a [u8]) -> Request<'a> {
        let bytes = if entry.inline { &self.unquoted } else { input };
        Request { bytes, args: &self.args[entry.args.clone()], detached: &[], end: entry.end }
    }

    /// Empties the batch, and gives back what one outsize request made it allocate.
    pub(super) fn clear(&mut self) {
        const KEPT_ITEMS: usize = 16 * 1024;

        fn clear<T>(items: &mut Vec<T>) {
            items.clear();
            items.shrink_to(KEPT_ITEMS);
        }
        clear(&mut self.entries);
        clear(&mut self.args);
        clear(&mut self.unquoted);
        self.consumed = 0;
    }
}

/// The arguments of one request. As parsed there is at least one, the command's name.
///
/// Arguments are meaningless if the [`Batch`] was given other input than it was parsed from.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    bytes: &'a [u8],
    args: &'a [Range<usize>],
    /// The argument whose range is not in `bytes`.
    detached: &'a [u8],
    end: usize,
}

impl<'a> Request<'a> {
    /// A request that was not parsed, whose arguments are the given ranges of `bytes`.
    #[inline]
    pub fn new(bytes: &'a [u8], args: &'a [Range<usize>]) -> Self {
        Self { bytes, args, detached: &[], end: bytes.len() }
    }

    /// The number of arguments.
    #[inline]
    pub fn len(&self) -> usize {
        self.args.len()
    }

    /// Whether [`skip`](Self::skip) has left no argument.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.args.is_empty()
    }

    /// The argument at `index`.
    #[inline]
    pub fn get(&self, index: usize) -> Option<&'a [u8]> {
        self.args.get(index).map(|arg| self.bytes.get(arg.clone()).unwrap_or(self.detached))
    }

    /// The arguments, in order.
    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone + use<'a> {
        let Self { bytes, detached, .. } = *self;
        self.args.iter().map(move |arg| bytes.get(arg.clone()).unwrap_or(detached))
    }

    /// The request with `argument` in place of the one at `index`, for one that was received
    /// [elsewhere](super::RequestParser::unfinished_argument). `scratch` is overwritten.
    ///
    /// # Panics
    ///
    /// If it has no such argument.
    #[must_use]
    pub fn with_argument(
        &self,
        index: usize,
        argument: &'a [u8],
        scratch: &'a mut Vec<Range<usize>>,
    ) -> Self {
        self.args.clone_into(scratch);
        scratch[index] = usize::MAX..usize::MAX;
        Self { args: scratch, detached: argument, ..*self }
    }

    /// The request without its first `count` arguments.
    #[inline]
    #[must_use]
    pub fn skip(&self, count: usize) -> Self {
        Self { args: self.args.get(count..).unwrap_or_default(), ..*self }
    }

    /// The position in the input just past this request.
    ///
    /// To abandon the rest of a batch, drop only this many bytes and
    /// [`reset`](super::RequestParser::reset) the parser.
    #[inline]
    pub fn end(&self) -> usize {
        self.end
    }
}

impl Index<usize> for Request<'_> {
    type Output = [u8];

    #[inline]
    fn index(&self, index: usize) -> &[u8] {
        self.bytes.get(self.args[index].clone()).unwrap_or(self.detached)
    }
}

impl fmt::Debug for Request<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter().map(String::from_utf8_lossy)).finish()
    }
}
