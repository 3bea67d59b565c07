//! Writing replies and commands.

use bytes::BufMut;
use memchr::memchr2;

use super::number::{DoubleBuffer, format_double};
use super::{CRLF, Value};

/// The version of RESP that a connection has chosen with `HELLO`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Version {
    /// What every connection starts with.
    #[default]
    Resp2,
    /// Adds maps, sets, doubles, booleans, pushes and more.
    Resp3,
}

/// Appends a command, its name first, to `out`.
///
/// ```
/// let mut out = Vec::new();
/// rdma_kv_protocol::resp::encode_command(&mut out, ["GET", "key"]);
/// assert_eq!(out, b"*2\r\n$3\r\nGET\r\n$3\r\nkey\r\n");
/// ```
pub fn encode_command(
    out: &mut impl BufMut,
    args: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>,
) {
    let args = args.into_iter();
    let mut encoder = Encoder::new(out, Version::Resp2);
    encoder.array(args.len());
    args.for_each(|arg| encoder.bulk(arg.as_ref()));
}

/// Appends replies to a buffer, replacing RESP3's types as Valkey does when speaking RESP2.
///
/// An aggregate is written as its header, and then each element in turn.
///
/// ```
/// use rdma_kv_protocol::resp::{Encoder, Version};
///
/// let mut reply = Encoder::new(Vec::new(), Version::Resp3);
/// reply.map(1);
/// reply.bulk(b"score");
/// reply.double(1.5);
/// assert_eq!(reply.get_ref(), b"%1\r\n$5\r\nscore\r\n,1.5\r\n");
/// ```
#[derive(Debug, Default)]
pub struct Encoder<B> {
    out: B,
    version: Version,
}

impl<B: BufMut> Encoder<B> {
    /// Creates an encoder that appends to `out`, which may be a `&mut` reference.
    pub fn new(out: B, version: Version) -> Self {
        Self { out, version }
    }

    /// The version being written.
    pub fn version(&self) -> Version {
        self.version
    }

    /// Changes the version of what is written from now on.
    pub fn set_version(&mut self, version: Version) {
        self.version = version;
    }

    /// The buffer.
    pub fn get_ref(&self) -> &B {
        &self.out
    }

    /// The buffer, to drain it or to append bytes that are already encoded.
    pub fn get_mut(&mut self) -> &mut B {
        &mut self.out
    }

    /// Gives the buffer back.
    pub fn into_inner(self) -> B {
        self.out
    }

    /// Writes `+OK`.
    #[inline]
    pub fn ok(&mut self) {
        self.out.put_slice(b"+OK\r\n");
    }

    /// Writes a simple string. Any CR or LF in it becomes a space.
    pub fn simple(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// Writes an error, which starts with a code such as `ERR`. Any CR or LF becomes a space.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'-', text.as_ref());
    }

    /// Writes an integer.
    #[inline]
    pub fn integer(&mut self, value: i64) {
        match usize::try_from(value) {
            Ok(value) => self.header(b':', value),
            Err(_) => self.long_header(b':', value),
        }
    }

    /// Writes a bulk string.
    #[inline]
    pub fn bulk(&mut self, bytes: &[u8]) {
        self.bulk_with(bytes.len(), |out| out.put_slice(bytes));
    }

    /// Writes a bulk string whose payload, of exactly `len` bytes, `payload` appends.
    ///
    /// This lets a buffer that can hold a reference to a large value avoid copying it.
    #[inline(always)]
    pub fn bulk_with(&mut self, len: usize, payload: impl FnOnce(&mut B)) {
        self.header(b'$', len);
        payload(&mut self.out);
        self.out.put_slice(CRLF);
    }

    /// Writes a null. RESP2: the null bulk string.
    #[inline]
    pub fn null(&mut self) {
        self.out.put_slice(self.pick(&b"$-1\r\n"[..], b"_\r\n"));
    }

    /// Writes a null. RESP2: the null array.
    pub fn null_array(&mut self) {
        self.out.put_slice(self.pick(&b"*-1\r\n"[..], b"_\r\n"));
    }

    /// Writes a boolean. RESP2: the integer 0 or 1.
    pub fn boolean(&mut self, value: bool) {
        match self.version {
            Version::Resp2 => self.integer(value.into()),
            Version::Resp3 => self.out.put_slice(if value { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    /// Writes a double in Valkey's notation, with the fewest digits that read back as `value`.
    /// RESP2: a bulk string.
    pub fn double(&mut self, value: f64) {
        self.number(b',', format_double(value, &mut DoubleBuffer::default()));
    }

    /// Writes an integer of any size, given in decimal. RESP2: a bulk string.
    pub fn big_number(&mut self, digits: &[u8]) {
        self.number(b'(', digits);
    }

    /// Writes text to be shown as it is, in a `format` such as `txt`. RESP2: a bulk string.
    pub fn verbatim(&mut self, format: [u8; 3], text: &[u8]) {
        if self.version == Version::Resp2 {
            return self.bulk(text);
        }
        self.header(b'=', format.len() + 1 + text.len());
        for part in [&format[..], b":", text, CRLF] {
            self.out.put_slice(part);
        }
    }

    /// Starts an array of `len` elements.
    #[inline]
    pub fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    /// Starts a map of `pairs` keys, each followed by its value. RESP2: a flat array.
    pub fn map(&mut self, pairs: usize) {
        self.header(self.pick(b'*', b'%'), self.pick(pairs * 2, pairs));
    }

    /// Starts a set of `len` elements. RESP2: an array.
    pub fn set(&mut self, len: usize) {
        self.header(self.pick(b'*', b'~'), len);
    }

    /// Starts a message of `len` elements that answers no request. RESP2: an array.
    pub fn push(&mut self, len: usize) {
        self.header(self.pick(b'*', b'>'), len);
    }

    /// Writes a whole value. RESP2 has no attributes, so there they are left out.
    pub fn value(&mut self, value: &Value) {
        match value {
            Value::Null => self.null(),
            Value::Simple(text) => self.simple(text),
            Value::Error(text) => self.error(text),
            Value::Integer(value) => self.integer(*value),
            Value::Bulk(bytes) => self.bulk(bytes),
            Value::Boolean(value) => self.boolean(*value),
            Value::Double(value) => self.double(*value),
            Value::BigNumber(digits) => self.big_number(digits),
            Value::Verbatim { format, text } => self.verbatim(*format, text),
            Value::Array(items) => self.items(Self::array, items),
            Value::Set(items) => self.items(Self::set, items),
            Value::Push(items) => self.items(Self::push, items),
            Value::Map(pairs) => {
                self.map(pairs.len());
                self.pairs(pairs);
            }
            Value::Attributed { attributes, value } => {
                if self.version == Version::Resp3 {
                    self.header(b'|', attributes.len());
                    self.pairs(attributes);
                }
                self.value(value);
            }
        }
    }

    fn items(&mut self, start: fn(&mut Self, usize), items: &[Value]) {
        start(self, items.len());
        items.iter().for_each(|item| self.value(item));
    }

    fn pairs(&mut self, pairs: &[(Value, Value)]) {
        for (key, value) in pairs {
            self.value(key);
            self.value(value);
        }
    }

    #[inline]
    fn pick<T>(&self, resp2: T, resp3: T) -> T {
        match self.version {
            Version::Resp2 => resp2,
            Version::Resp3 => resp3,
        }
    }

    fn number(&mut self, marker: u8, text: &[u8]) {
        match self.version {
            Version::Resp2 => self.bulk(text),
            Version::Resp3 => self.line(marker, text),
        }
    }

    fn line(&mut self, marker: u8, mut text: &[u8]) {
        self.out.put_u8(marker);
        while let Some(at) = memchr2(b'\r', b'\n', text) {
            self.out.put_slice(&text[..at]);
            self.out.put_u8(b' ');
            text = &text[at + 1..];
        }
        self.out.put_slice(text);
        self.out.put_slice(CRLF);
    }

    /// Short headers have a size known at compile time, so each is a store and not a `memcpy`.
    #[inline]
    fn header(&mut self, marker: u8, n: usize) {
        let digit = |unit: usize| b'0' + (n / unit % 10) as u8;
        match n {
            0..10 => self.out.put_slice(&[marker, digit(1), b'\r', b'\n']),
            10..100 => self.out.put_slice(&[marker, digit(10), digit(1), b'\r', b'\n']),
            _ => self.long_header(marker, n),
        }
    }

    fn long_header(&mut self, marker: u8, n: impl itoa::Integer) {
        self.out.put_u8(marker);
        self.out.put_slice(itoa::Buffer::new().format(n).as_bytes());
        self.out.put_slice(CRLF);
    }
}
