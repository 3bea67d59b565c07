//! The words and quotes of an inline request.

use std::ops::Range;

use super::RequestError;

/// Appends each word of `line` to `text`, unquoted, and its position there to `words`.
///
/// Quotes may open and close anywhere in a word: `a"b c"d` is the one word `ab cd`.
pub(super) fn split(
    mut line: &[u8],
    text: &mut Vec<u8>,
    words: &mut Vec<Range<usize>>,
) -> Result<(), RequestError> {
    loop {
        // Vertical tab and form feed are skipped before a word, yet do not end one.
        while let [b' ' | b'\t'..=b'\r', rest @ ..] = line {
            line = rest;
        }
        if line.is_empty() {
            return Ok(());
        }
        let start = text.len();
        while let Some(&byte) = line.split_off_first() {
            match byte {
                b' ' | b'\t' | b'\r' | b'\n' => break,
                b'"' | b'\'' => line = unquote(line, byte, text)?,
                _ => text.push(byte),
            }
        }
        words.push(start..text.len());
    }
}

/// Appends what precedes the closing `quote` to `text`, and returns what follows it.
fn unquote<'a>(
    mut line: &'a [u8],
    quote: u8,
    text: &mut Vec<u8>,
) -> Result<&'a [u8], RequestError> {
    loop {
        let (byte, rest) = match line {
            [] => return Err(RequestError::UnbalancedQuotes),
            [byte, rest @ ..] if *byte == quote => return Ok(rest),
            [b'\\', b'\'', rest @ ..] => (b'\'', rest),
            [b'\\', escaped, rest @ ..] if quote == b'"' => unescape(*escaped, rest),
            [byte, rest @ ..] => (*byte, rest),
        };
        text.push(byte);
        line = rest;
    }
}

/// The byte that a backslash and `escaped` stand for, and what is then left of `rest`.
fn unescape(escaped: u8, rest: &[u8]) -> (u8, &[u8]) {
    let hex = |index: usize| char::from(*rest.get(index)?).to_digit(16);
    match (escaped, hex(0), hex(1)) {
        (b'x', Some(high), Some(low)) => ((high * 16 + low) as u8, &rest[2..]),
        (b'n', ..) => (b'\n', rest),
        (b'r', ..) => (b'\r', rest),
        (b't', ..) => (b'\t', rest),
        (b'a', ..) => (0x07, rest),
        (b'b', ..) => (0x08, rest),
        _ => (escaped, rest),
    }
}
