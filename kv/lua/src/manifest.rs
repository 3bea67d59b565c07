//! What a library says of itself: its name on its first line, and the functions that it registers.

use std::sync::Arc;

use rdma_kv_protocol::resp::{Batch, RequestParser};

use crate::source::quoting;
use crate::{Failure, Flags};

/// A library's source.
#[derive(Clone)]
pub struct Source {
    /// The name on its first line.
    pub name: Box<str>,
    /// All of it, as the client sent it.
    pub text: Arc<[u8]>,
    /// The length of the first line without its end, which keeps the numbers of the other lines.
    shebang_len: usize,
}

/// A function that a library has registered.
pub struct Function {
    /// Letters, digits and underscores.
    pub name: Box<str>,
    /// For `FUNCTION LIST`.
    pub description: Option<Box<[u8]>>,
    /// What it declares that it does.
    pub flags: Flags,
}

impl Source {
    /// Reads the first line, which is like `#!lua name=mine`. It compiles nothing.
    pub fn new(text: Arc<[u8]>) -> Result<Self, Failure> {
        if !text.starts_with(b"#!") {
            return Err(Failure::new("ERR Missing library metadata"));
        }
        let invalid = || Failure::new("ERR Invalid library metadata");
        let shebang_len = memchr::memchr(b'\n', &text).ok_or_else(invalid)?;
        // The quoting, and the limit on the length, are those of an inline request.
        let (line, mut batch) = (&text[..=shebang_len], Batch::new());
        RequestParser::default().parse(line, &mut batch, 1).map_err(|_| invalid())?;
        let mut words = batch.get(0, line).ok_or_else(invalid)?.iter();
        let engine = words.next().and_then(|word| word.strip_prefix(b"#!")).unwrap_or_default();

        let name = name_among(words)?;
        let name = identifier(name, "Library")?;
        if !engine.eq_ignore_ascii_case(b"lua") {
            return Err(quoting("Engine '", engine, "' not found"));
        }
        Ok(Self { name, text, shebang_len })
    }

    pub(crate) fn code(&self) -> &[u8] {
        &self.text[self.shebang_len..]
    }
}

fn name_among<'a>(words: impl Iterator<Item = &'a [u8]>) -> Result<&'a [u8], Failure> {
    const KEY: &[u8] = b"name=";
    let mut name = None;
    for word in words {
        let (_, value) = word
            .split_at_checked(KEY.len())
            .filter(|(key, _)| key.eq_ignore_ascii_case(KEY))
            .ok_or_else(|| quoting("Invalid metadata value given: ", word, ""))?;
        if name.replace(value).is_some() {
            return Err(Failure::new(
                "ERR Invalid metadata value, name argument was given multiple times",
            ));
        }
    }
    name.ok_or_else(|| Failure::new("ERR Library name was not given"))
}

/// Checks the name of a library or of a function. The error calls it `what`.
pub(crate) fn identifier(name: &[u8], what: &str) -> Result<Box<str>, Failure> {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    if name.is_empty() || !name.iter().all(is_allowed) {
        return Err(Failure::new(format!(
            "ERR {what} names can only contain letters, numbers, or underscores(_) and must be at \
             least one character long"
        )));
    }
    Ok(String::from_utf8_lossy(name).into())
}
