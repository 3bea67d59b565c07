//! The text of a configuration file: its encoding, lines, words and quotes.

use std::borrow::Cow;
use std::fmt::Write as _;
use std::iter;

use rdma_kv_protocol::resp::{Batch, RequestError, RequestParser};

use super::values::Reason;

pub(super) const BOM: &[u8] = "\u{feff}".as_bytes();

/// Room for the longest password, with every byte escaped.
const MAX_LINE: usize = 128 << 10;

/// Converts UTF-16, which Windows marks as such. Anything else stays, so a comment may be in any
/// code page.
pub(super) fn decode(bytes: Vec<u8>) -> Result<Vec<u8>, Reason> {
    let unit = match bytes[..] {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ if bytes.contains(&0) => return Err("it has NUL bytes: save it as UTF-8 text".into()),
        _ => return Ok(bytes),
    };
    let (pairs, odd) = bytes[2..].as_chunks();
    match String::from_utf16(&Vec::from_iter(pairs.iter().copied().map(unit))) {
        Ok(text) if odd.is_empty() && !text.contains('\0') => Ok(text.into()),
        _ => Err("it is marked as UTF-16, but is not: save it as UTF-8 text".into()),
    }
}

/// Each line with its ending: LF, CR LF or CR.
pub(super) fn lines(mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
    iter::from_fn(move || {
        let len = match memchr::memchr2(b'\r', b'\n', text) {
            Some(at) if text[at..].starts_with(b"\r\n") => at + 2,
            Some(at) => at + 1,
            None => text.len(),
        };
        text.split_off(..len).filter(|line| !line.is_empty())
    })
}

/// Joining files leaves their byte-order marks in the middle, so any line may start with some.
pub(super) fn trim(mut line: &[u8]) -> &[u8] {
    while let Some(rest) = line.strip_prefix(BOM) {
        line = rest;
    }
    line.trim_ascii()
}

/// The words of a line, unquoted. A comment has none. No error quotes the line.
pub(crate) fn words(line: &[u8]) -> Result<Vec<String>, Reason> {
    let text = |word| {
        String::from_utf8(word).map_err(|_| "the line is not UTF-8: save the file as UTF-8".into())
    };
    binary_words(line)?.into_iter().map(text).collect()
}

/// Likewise for a line that may name keys, which are any bytes.
pub(super) fn binary_words(line: &[u8]) -> Result<Vec<Vec<u8>>, Reason> {
    let line = trim(line);
    if line.is_empty() || line.starts_with(b"#") {
        return Ok(Vec::new());
    }
    // The quoting is that of an inline request. The space keeps a `*` from starting a multibulk one.
    let (request, mut batch) = ([b" ", line, b"\n"].concat(), Batch::new());
    let mut parser = RequestParser::default();
    parser.limits_mut().inline_len = MAX_LINE + 1;
    parser.parse(&request, &mut batch, 1).map_err(|error| match error {
        RequestError::InlineTooLong => "the line is longer than 128 KiB",
        _ => "a quote is not closed",
    })?;
    Ok(batch.iter(&request).flat_map(|words| words.iter()).map(Vec::from).collect())
}

/// The text that [`binary_words`] reads as this one word, which is not empty and starts no line.
pub(super) fn quote_binary(word: &[u8]) -> String {
    let escaped = word.escape_ascii().to_string();
    if escaped.len() == word.len() { escaped } else { format!("\"{escaped}\"") }
}

/// The text that [`words`] reads as this one word.
pub(crate) fn quote(word: &str) -> Cow<'_, str> {
    let is_plain = |c: char| c.is_ascii_graphic() && !"\"'\\#".contains(c);
    if !word.is_empty() && word.chars().all(is_plain) {
        return word.into();
    }
    let mut quoted = String::from('"');
    for c in word.chars() {
        let _ = match c {
            '"' | '\\' => write!(quoted, "\\{c}"),
            _ if c.is_ascii_control() => write!(quoted, "\\x{:02x}", u32::from(c)),
            _ => write!(quoted, "{c}"),
        };
    }
    (quoted + "\"").into()
}
