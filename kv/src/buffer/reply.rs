//! The replies that a client has yet to be sent.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::mem;
use std::ops::{Deref, DerefMut, Range};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use rdma_kv_protocol::internal::ByteStream;
use rdma_kv_protocol::resp::{Encoder, Version};
use rdma_kv_protocol::stream;
use rdma_kv_runtime::fabric::Remote;
use rdma_kv_runtime::internal::Spares;
use rdma_kv_store::{Blob, Reading, Text};

/// The most memory that a client's replies may take. Large values are shared, and do not count.
const MAX_SIZE: usize = 1 << 30;

/// The most pieces in one write.
const MAX_SLICES: usize = 64;

/// The most of one value in one write to a fabric.
const MAX_PIECE: usize = 4 << 20;

thread_local! {
    static SPARES: Spares = Spares::default();
}

/// An [`Encoder`] whose output can have large values spliced in, without copying them.
#[derive(Default)]
pub(crate) struct Reply {
    encoder: Encoder<Vec<u8>>,
    /// How much of the encoder's buffer has been sent.
    sent: usize,
    splices: VecDeque<Splice>,
    /// The unsent bytes of `splices`.
    spliced: usize,
    /// The features on our page that the client has taken up.
    pub(crate) features: u64,
}

/// A value that belongs at a position in the encoder's buffer, and is never at its very end.
struct Splice {
    position: usize,
    value: Blob,
    unsent: Range<usize>,
    /// Where in the client's memory those bytes go, if not into the stream.
    target: Option<Remote>,
}

/// A place between two replies.
#[derive(Clone, Copy)]
pub(crate) struct Mark(usize);

/// What one write has sent, in bytes.
pub(crate) struct Written {
    pub(crate) total: usize,
    /// Of large values: what went straight from the store's memory, and what had to be copied.
    pub(crate) uncopied: usize,
    pub(crate) copied: usize,
}

impl Written {
    fn plain(total: usize) -> Self {
        Self { total, uncopied: 0, copied: 0 }
    }
}

/// The replies take more than [`MAX_SIZE`].
pub(crate) struct ReplyTooLarge;

impl Reply {
    pub(crate) fn new(version: Version) -> Self {
        Self { encoder: Encoder::new(Vec::new(), version), ..Self::default() }
    }

    /// Adds all of a reply that was written elsewhere, and of which nothing has been sent.
    pub(crate) fn append(&mut self, other: Self) {
        let start = self.get_ref().len();
        self.get_mut().extend_from_slice(other.get_ref());
        self.spliced += other.spliced;
        self.splices.extend(
            other.splices.into_iter().map(|it| Splice { position: start + it.position, ..it }),
        );
    }

    /// All of a reply of which nothing has been sent, with its large values copied in.
    pub(crate) fn into_bytes(self) -> Result<Vec<u8>, ReplyTooLarge> {
        if self.splices.is_empty() {
            return Ok(self.encoder.into_inner());
        }
        self.check_room_for(self.spliced)?;
        Ok(Vec::from_iter(self.pieces()).concat())
    }

    /// Writes a published message, which is given as a RESP2 array.
    pub(crate) fn message(&mut self, message: &[u8]) {
        let marker = if self.version() == Version::Resp2 { b'*' } else { b'>' };
        self.prepare().get_mut().push(marker);
        self.get_mut().extend_from_slice(&message[1..]);
    }

    /// Writes a key's string, or null if there is no key.
    #[inline(always)]
    pub(crate) fn string(&mut self, text: Option<Text<'_>>) {
        let Some(text) = text else { return self.null() };
        match text.blob {
            Some(value) => self.splice(value),
            None => self.bulk(text.bytes),
        }
    }

    fn splice(&mut self, value: &Blob) {
        self.spliced += value.len();
        self.encoder.bulk_with(value.len(), |out| {
            self.splices.push_back(Splice {
                position: out.len(),
                value: value.clone(),
                unsent: 0..value.len(),
                target: None,
            });
        });
    }

    /// Adds a part of the stream that replicas follow.
    pub(crate) fn relay(&mut self, Reading { value, bytes }: Reading<'_>) {
        if let Some((value, sent)) = value {
            let position = self.get_ref().len();
            self.spliced += value.len() - sent;
            let (value, unsent) = (value.clone(), sent..value.len());
            self.splices.push_back(Splice { position, value, unsent, target: None });
        }
        self.prepare().get_mut().extend_from_slice(bytes);
    }

    /// Has `value` written into `parts` of the client's memory, which have room for it, and then its
    /// length as the reply.
    pub(crate) fn place(&mut self, value: &Blob, parts: &[Remote]) {
        let (position, mut rest) = (self.get_ref().len(), 0..value.len());
        for &to in parts {
            let unsent = rest.start..rest.start + (rest.len() as u64).min(to.len) as usize;
            rest.start = unsent.end;
            if !unsent.is_empty() {
                self.spliced += unsent.len();
                let value = value.clone();
                self.splices.push_back(Splice { position, value, unsent, target: Some(to) });
            }
        }
        self.count(value.len());
    }

    /// Whether a value has yet to be written into the client's memory.
    pub(crate) fn has_values_to_place(&self) -> bool {
        self.splices.iter().any(|splice| splice.target.is_some())
    }

    /// Writes a bulk string, or null.
    pub(crate) fn optional(&mut self, bytes: Option<&[u8]>) {
        self.string(bytes.map(|bytes| Text { bytes, blob: None }));
    }

    /// Writes a length, or a number of things.
    pub(crate) fn count(&mut self, count: usize) {
        self.integer(count as i64);
    }

    /// Writes text as a bulk string.
    pub(crate) fn text(&mut self, text: &str) {
        self.bulk(text.as_bytes());
    }

    /// Writes a key of a map. Its value comes next.
    pub(crate) fn field(&mut self, name: &str) -> &mut Self {
        self.text(name);
        self
    }

    /// For a command to call as it goes, if a short request can ask it for an endless reply.
    pub(crate) fn check_size(&self) -> Result<(), ReplyTooLarge> {
        self.check_room_for(0)
    }

    /// Likewise, before writing at least `more` bytes.
    pub(crate) fn check_room_for(&self, more: usize) -> Result<(), ReplyTooLarge> {
        let size = self.get_ref().len() + self.splices.len() * size_of::<Splice>();
        if size.saturating_add(more) <= MAX_SIZE { Ok(()) } else { Err(ReplyTooLarge) }
    }

    /// Valid until something is sent.
    pub(crate) fn mark(&self) -> Mark {
        Mark(self.get_ref().len())
    }

    /// Takes back what was written after `mark`.
    pub(crate) fn rewind(&mut self, Mark(position): Mark) {
        self.get_mut().truncate(position);
        let kept = self.splices.partition_point(|splice| splice.position < position);
        self.spliced -= self.splices.drain(kept..).map(|it| it.unsent.len()).sum::<usize>();
    }

    /// Takes back all but the first `count` bytes of the backlog, which end with a reply.
    pub(crate) fn keep_first(&mut self, count: usize) {
        let mut end = self.sent + count;
        for splice in &self.splices {
            end -= if splice.position < end { splice.unsent.len() } else { 0 };
        }
        self.rewind(Mark(end));
    }

    /// The number of bytes still to send.
    pub(crate) fn backlog(&self) -> usize {
        self.get_ref().len() - self.sent + self.spliced
    }

    /// The memory that it has to itself, and the unsent bytes of the values that it shares.
    pub(crate) fn size(&self) -> (usize, usize) {
        (self.get_ref().len() + self.splices.capacity() * size_of::<Splice>(), self.spliced)
    }

    /// Borrows a buffer from the core, so that the coming replies need not allocate one.
    pub(crate) fn prepare(&mut self) -> &mut Self {
        if self.get_ref().capacity() == 0 {
            *self.get_mut() = SPARES.with(Spares::take);
        }
        self
    }

    /// Offers the stream the first `most` bytes of the backlog, which end with a reply, in one write.
    /// Returns how much it took.
    pub(crate) fn poll_write_to(
        &mut self,
        most: usize,
        stream: &mut impl ByteStream,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<Written>> {
        let is_plain = self.splices.front().is_none_or(|it| self.sent + most <= it.position);
        let mut written = ready!(if is_plain {
            Pin::new(&mut *stream)
                .poll_write(cx, &self.get_ref()[self.sent..][..most])
                .map_ok(Written::plain)
        } else if let Some(stream) = stream.fabric_mut() {
            self.poll_write_piece(stream, cx)
        } else {
            let mut slices = [IoSlice::new(&[]); MAX_SLICES];
            let pieces = self.pieces().scan(most, |left, piece| {
                let len = piece.len().min(*left);
                *left -= len;
                (len > 0).then(|| &piece[..len])
            });
            let filled = slices.iter_mut().zip(pieces);
            let len = filled.map(|(slice, piece)| *slice = IoSlice::new(piece)).count();
            Pin::new(&mut *stream).poll_write_vectored(cx, &slices[..len]).map_ok(Written::plain)
        })?;
        if written.total == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        let spliced = self.spliced;
        self.advance(written.total);
        if stream.fabric().is_none() {
            written.uncopied = spliced - self.spliced;
        }
        self.tidy();
        Poll::Ready(Ok(written))
    }

    /// Writes up to the first splice, or else that. The bytes after the last bring the notification.
    fn poll_write_piece(
        &self,
        stream: &mut stream::Stream,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<Written>> {
        let Splice { position, value, unsent, target } = &self.splices[0];
        if self.sent < *position {
            return stream
                .poll_write_more(cx, &self.get_ref()[self.sent..*position])
                .map_ok(Written::plain);
        }
        // Over shared memory a write is a copy, which the core's other clients wait for.
        let (direct, rest) =
            (stream.direct(), unsent.start..unsent.end.min(unsent.start + MAX_PIECE));
        let buffer = match value.buffer() {
            Some(buffer) if ready!(direct.poll_pin(cx, buffer)) => Some(buffer),
            _ => None,
        };
        let total = ready!(match (buffer, *target) {
            (Some(buffer), None) => stream.poll_write_shared(cx, buffer, rest),
            (None, None) => stream.poll_write_more(cx, &value[rest]),
            (Some(buffer), Some(to)) => direct.poll_write_shared(cx, buffer, rest, to),
            (None, Some(to)) => direct.poll_write(cx, &value[rest], to),
        })?;
        let (uncopied, copied) = match (buffer, value.buffer()) {
            (Some(_), _) => (total, 0),
            (None, Some(_)) => (0, total),
            (None, None) => (0, 0),
        };
        Poll::Ready(Ok(Written { total, uncopied, copied }))
    }

    /// The backlog, in order.
    fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        let (buffer, mut start) = (self.get_ref(), self.sent);
        let tail = &buffer[self.splices.back().map_or(start, |last| last.position)..];
        let spliced = self.splices.iter().flat_map(move |splice| {
            let before = mem::replace(&mut start, splice.position)..splice.position;
            [&buffer[before], &splice.value[splice.unsent.clone()]]
        });
        spliced.chain([tail]).filter(|piece| !piece.is_empty())
    }

    fn advance(&mut self, mut count: usize) {
        while let Some(splice) = self.splices.front_mut()
            && self.sent + count > splice.position
        {
            count -= splice.position - mem::replace(&mut self.sent, splice.position);
            let taken = count.min(splice.unsent.len());
            splice.unsent.start += taken;
            splice.target = splice.target.and_then(|to| to.slice(taken as u64..));
            self.spliced -= taken;
            count -= taken;
            if splice.unsent.is_empty() {
                self.splices.pop_front();
            }
        }
        self.sent += count;
    }

    /// Gives back an empty buffer, and drops the sent part of one once that is most of it.
    fn tidy(&mut self) {
        let buffer = self.encoder.get_mut();
        if self.sent < buffer.len() / 2 {
            return;
        }
        let sent = mem::take(&mut self.sent);
        buffer.drain(..sent);
        self.splices.iter_mut().for_each(|splice| splice.position -= sent);
        if buffer.is_empty() {
            SPARES.with(|spares| spares.give(mem::take(buffer)));
            self.splices.shrink_to(MAX_SLICES);
        }
    }
}

impl Deref for Reply {
    type Target = Encoder<Vec<u8>>;

    fn deref(&self) -> &Self::Target {
        &self.encoder
    }
}

impl DerefMut for Reply {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.encoder
    }
}
