//! `cjson.decode`.

use std::borrow::Cow;

use memchr::memchr2;

use super::{DECODE_DEPTH, DECODE_INVALID, MAX_DEPTH, require_one_argument, settings};
use crate::interpreter::to_resp::until_nul;
use crate::interpreter::vm::{Error, Result, Return, Stack, Table, Value};

pub(super) fn decode(lua: &mut Stack<'_>) -> Result<Return> {
    require_one_argument(lua)?;
    let (text, settings) = (lua.string_arg(1)?, settings(lua)?);
    if let [0, _, ..] | [_, 0, ..] = text {
        return Err(Error::message("JSON parser does not support UTF-16 or UTF-32"));
    }
    lua.spend(text.len())?;
    let mut parser = Parser {
        text: until_nul(text),
        at: 0,
        token_start: 0,
        max_depth: DECODE_DEPTH.get(lua, settings)?.min(MAX_DEPTH),
        is_lenient: DECODE_INVALID.get(lua, settings)? == 1,
    };
    let first = parser.token(lua)?;
    let value = parser.value(lua, first, 0)?;
    match parser.token(lua)? {
        Token::End => lua.result(value),
        token => Err(parser.unexpected("the end", &token)),
    }
}

enum Token<'a> {
    /// One of `{}[]:,`.
    Mark(u8),
    String(Cow<'a, [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

struct Parser<'a> {
    text: &'a [u8],
    at: usize,
    token_start: usize,
    max_depth: i32,
    /// Takes C's numbers as well as JSON's.
    is_lenient: bool,
}

impl<'a> Parser<'a> {
    fn value<'s>(
        &mut self,
        lua: &mut Stack<'s>,
        token: Token<'_>,
        depth: i32,
    ) -> Result<Value<'s>> {
        let close = match token {
            Token::String(text) => return lua.push(&*text),
            Token::Number(number) => return Ok(number.into()),
            Token::Boolean(value) => return Ok(value.into()),
            Token::Null => return Ok(Value::Null),
            Token::Mark(b'[') => b']',
            Token::Mark(b'{') => b'}',
            _ => return Err(self.unexpected("value", &token)),
        };
        if depth >= self.max_depth {
            let (depth, at) = (depth + 1, self.at);
            let text = format!("Found too many nested data structures ({depth}) at character {at}");
            return Err(Error::Message(text));
        }
        let (table, mut token) = (lua.table(0, 0)?, self.token(lua)?);
        if matches!(token, Token::Mark(mark) if mark == close) {
            return Ok(table.into());
        }
        for index in 1_usize.. {
            lua.scope(|lua| match close {
                b']' => self.value(lua, token, depth + 1).and_then(|it| lua.set(table, index, it)),
                _ => self.member(lua, table, token, depth + 1),
            })?;
            token = match self.token(lua)? {
                Token::Mark(b',') => self.token(lua)?,
                Token::Mark(mark) if mark == close => break,
                token if close == b']' => return Err(self.unexpected("comma or array end", &token)),
                token => return Err(self.unexpected("comma or object end", &token)),
            };
        }
        Ok(table.into())
    }

    fn member(
        &mut self,
        lua: &mut Stack<'_>,
        object: Table<'_>,
        key: Token<'_>,
        depth: i32,
    ) -> Result {
        let Token::String(name) = key else {
            return Err(self.unexpected("object key string", &key));
        };
        let first = match self.token(lua)? {
            Token::Mark(b':') => self.token(lua)?,
            token => return Err(self.unexpected("colon", &token)),
        };
        let value = self.value(lua, first, depth)?;
        lua.set(object, &*name, value)
    }

    fn unexpected(&self, expected: &str, token: &Token<'_>) -> Error {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String(_) => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(reason) => reason,
        };
        let at = 1 + if let Token::Invalid(_) = token { self.at } else { self.token_start };
        Error::Message(format!("Expected {expected} but found {found} at character {at}"))
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    fn token(&mut self, lua: &mut Stack<'_>) -> Result<Token<'a>> {
        self.at += self.rest().iter().take_while(|byte| b" \t\n\r".contains(byte)).count();
        self.token_start = self.at;
        let rest = self.rest();
        let (token, len) = match rest {
            [] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => return Ok(self.string().map_or_else(Token::Invalid, Token::String)),
            _ if rest.starts_with(b"true") => (Token::Boolean(true), 4),
            _ if rest.starts_with(b"false") => (Token::Boolean(false), 5),
            _ if rest.starts_with(b"null") => (Token::Null, 4),
            [b'-' | b'0'..=b'9', ..] if self.is_lenient || !is_only_c(rest) => number(lua, rest)?,
            [b'-' | b'0'..=b'9', ..] => (Token::Invalid("invalid number"), 0),
            _ if self.is_lenient && is_only_c(rest) => number(lua, rest)?,
            _ => (Token::Invalid("invalid token"), 0),
        };
        self.at += len;
        Ok(token)
    }

    fn string(&mut self) -> std::result::Result<Cow<'a, [u8]>, &'static str> {
        self.at += 1;
        let mut unescaped = Vec::new();
        loop {
            let rest = self.rest();
            let (plain, special) = rest.split_at(memchr2(b'"', b'\\', rest).unwrap_or(rest.len()));
            self.at += plain.len();
            let (character, len) = match special {
                [] => return Err("unexpected end of string"),
                [b'"', ..] => {
                    self.at += 1;
                    if unescaped.is_empty() {
                        return Ok(plain.into());
                    }
                    unescaped.extend_from_slice(plain);
                    return Ok(unescaped.into());
                }
                [_, byte @ (b'"' | b'\\' | b'/'), ..] => (char::from(*byte), 2),
                [_, b'b', ..] => ('\x08', 2),
                [_, b'f', ..] => ('\x0c', 2),
                [_, b'n', ..] => ('\n', 2),
                [_, b'r', ..] => ('\r', 2),
                [_, b't', ..] => ('\t', 2),
                [_, b'u', ..] => unicode_escape(special).ok_or("invalid unicode escape code")?,
                _ => return Err("invalid escape code"),
            };
            unescaped.extend_from_slice(plain);
            unescaped.extend(character.encode_utf8(&mut [0; 4]).bytes());
            self.at += len;
        }
    }
}

/// A character, and the length of its one or two escapes.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let units = text.chunks_exact(6).map_while(|escape| {
        let mut digits = escape.strip_prefix(b"\\u")?.iter().map(|&it| char::from(it).to_digit(16));
        digits.try_fold(0, |unit, digit| Some(unit << 4 | digit? as u16))
    });
    let character = char::decode_utf16(units).next()?.ok()?;
    Some((character, 6 * character.len_utf16()))
}

fn starts_with_word(text: &[u8], word: &str) -> bool {
    text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
}

/// Whether `text` begins like a number that C has and JSON does not.
fn is_only_c(text: &[u8]) -> bool {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    text.starts_with(b"+")
        || matches!(unsigned, [b'0', b'x' | b'X' | b'0'..=b'9', ..])
        || ["inf", "nan"].iter().any(|word| starts_with_word(unsigned, word))
}

/// The longest number that `text` begins with, and its length.
fn number(lua: &mut Stack<'_>, text: &[u8]) -> Result<(Token<'static>, usize)> {
    let sign = |at: usize| at + usize::from(matches!(text.get(at), Some(b'+' | b'-')));
    let digits = |at: usize, radix| {
        at + text[at..].iter().take_while(|&&byte| char::from(byte).is_digit(radix)).count()
    };
    let start = sign(0);
    let is_hex =
        matches!(text[start..], [b'0', b'x' | b'X', digit, ..] if digit.is_ascii_hexdigit());
    let (radix, exponent_mark) = if is_hex { (16, "p") } else { (10, "e") };

    let mut end = digits(if is_hex { start + 2 } else { start }, radix);
    if text.get(end) == Some(&b'.') {
        end = digits(end + 1, radix);
    }
    if starts_with_word(&text[end..], exponent_mark) && digits(sign(end + 1), 10) > sign(end + 1) {
        end = digits(sign(end + 1), 10);
    }
    let word =
        ["infinity", "inf", "nan"].into_iter().find(|it| starts_with_word(&text[start..], it));
    let text = &text[..word.map_or(end, |word| start + word.len())];
    let number = match is_hex {
        true => lua.number(text.into())?,
        false => str::from_utf8(text).ok().and_then(|text| text.parse().ok()),
    };
    Ok(number.map_or((Token::Invalid("invalid number"), 0), |it| (Token::Number(it), text.len())))
}
