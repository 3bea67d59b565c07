//! Lua's patterns. Lua's own matcher cannot be interrupted, and recurses without a bound.

use std::ops::Range;

use crate::interpreter::vm::{Error, Result, Stack, Value};

const MAX_CAPTURES: usize = 32;

/// The most captures and repetitions that one match may be inside of. Each takes a stack frame.
const MAX_DEPTH: usize = 1000;

/// The work of trying one item of a pattern.
const ITEM_WORK: usize = 8;

#[derive(Clone, Copy)]
enum Capture {
    Open(usize),
    Closed(usize, usize),
    /// `()`.
    Position(usize),
}

/// What one byte is compared with.
#[derive(Clone, Copy)]
enum Class<'a> {
    Any,
    Byte(u8),
    /// The byte after a `%`.
    Escape(u8),
    /// What is between the brackets.
    Set(&'a [u8]),
}

pub(super) struct Matcher<'a> {
    subject: &'a [u8],
    pattern: &'a [u8],
    captures: Vec<Capture>,
}

impl<'a> Matcher<'a> {
    /// Any leading `^` is the caller's to handle.
    pub(super) fn new(subject: &'a [u8], pattern: &'a [u8]) -> Self {
        Self { subject, pattern, captures: Vec::new() }
    }

    /// The end of a match that begins at `start`.
    pub(super) fn match_at(&mut self, lua: &Stack<'_>, start: usize) -> Result<Option<usize>> {
        self.captures.clear();
        self.advance(lua, start, self.pattern, 0)
    }

    /// The first match that begins at `from` or later.
    pub(super) fn search(&mut self, lua: &Stack<'_>, from: usize) -> Result<Option<Range<usize>>> {
        for start in from..=self.subject.len() {
            if let Some(end) = self.match_at(lua, start)? {
                return Ok(Some(start..end));
            }
        }
        Ok(None)
    }

    pub(super) fn capture_count(&self) -> usize {
        self.captures.len()
    }

    /// In a pattern without captures, the first is the `whole` match.
    pub(super) fn capture(&self, index: usize, whole: &Range<usize>) -> Result<Value<'a>> {
        match self.captures.get(index) {
            Some(&Capture::Closed(start, end)) => Ok(self.subject[start..end].into()),
            Some(&Capture::Position(at)) => Ok((at + 1).into()),
            Some(Capture::Open(_)) => Err(Error::message("unfinished capture")),
            None if index == 0 => Ok(self.subject[whole.clone()].into()),
            None => Err(Error::message("invalid capture index")),
        }
    }

    fn advance(
        &mut self,
        lua: &Stack<'_>,
        mut at: usize,
        mut pattern: &'a [u8],
        depth: usize,
    ) -> Result<Option<usize>> {
        if depth > MAX_DEPTH {
            return Err(Error::message("pattern too complex"));
        }
        loop {
            lua.spend(ITEM_WORK)?;
            let rest = &self.subject[at..];
            let (len, next) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok(rest.is_empty().then_some(at)),
                [b'(', b')', next @ ..] => {
                    return self.open(lua, Capture::Position(at), at, next, depth);
                }
                [b'(', next @ ..] => return self.open(lua, Capture::Open(at), at, next, depth),
                [b')', next @ ..] => return self.close(lua, at, next, depth),
                [b'%', b'b', open, close, next @ ..] => (balanced(lua, rest, *open, *close)?, next),
                [b'%', b'b', ..] => return Err(Error::message("unbalanced pattern")),
                [b'%', b'f', set @ ..] => {
                    if !set.starts_with(b"[") {
                        return Err(Error::message("missing '[' after '%f' in pattern"));
                    }
                    let (class, next) = Class::parse(set)?;
                    lua.spend(class.work())?;
                    let before = self.subject[..at].last().map_or(0, |&byte| byte);
                    let is_frontier =
                        !class.has(before) && class.has(rest.first().map_or(0, |&it| it));
                    (is_frontier.then_some(0), next)
                }
                [b'%', digit @ b'0'..=b'9', next @ ..] => (self.repeated(lua, rest, *digit)?, next),
                _ => {
                    let (class, next) = Class::parse(pattern)?;
                    lua.spend(class.work())?;
                    let (least, most) = match next.first() {
                        Some(b'?') => (0, 1),
                        Some(b'*') => (0, usize::MAX),
                        Some(b'+') => (1, usize::MAX),
                        Some(b'-') => return self.shortest(lua, class, at, &next[1..], depth),
                        _ if rest.first().is_some_and(|&byte| class.has(byte)) => {
                            (at, pattern) = (at + 1, next);
                            continue;
                        }
                        _ => return Ok(None),
                    };
                    let longest = class.run(lua, &rest[..rest.len().min(most)])?;
                    for len in (least + 1..=longest).rev() {
                        if let Some(end) = self.advance(lua, at + len, &next[1..], depth + 1)? {
                            return Ok(Some(end));
                        }
                    }
                    ((longest >= least).then_some(least), &next[1..])
                }
            };
            let Some(len) = len else { return Ok(None) };
            (at, pattern) = (at + len, next);
        }
    }

    fn shortest(
        &mut self,
        lua: &Stack<'_>,
        class: Class<'_>,
        mut at: usize,
        next: &'a [u8],
        depth: usize,
    ) -> Result<Option<usize>> {
        loop {
            let end = self.advance(lua, at, next, depth + 1)?;
            if end.is_some() || !self.subject.get(at).is_some_and(|&byte| class.has(byte)) {
                return Ok(end);
            }
            lua.spend(class.work())?;
            at += 1;
        }
    }

    fn open(
        &mut self,
        lua: &Stack<'_>,
        capture: Capture,
        at: usize,
        next: &'a [u8],
        depth: usize,
    ) -> Result<Option<usize>> {
        if self.captures.len() == MAX_CAPTURES {
            return Err(Error::message("too many captures"));
        }
        self.captures.push(capture);
        let end = self.advance(lua, at, next, depth + 1)?;
        if end.is_none() {
            self.captures.pop();
        }
        Ok(end)
    }

    fn close(
        &mut self,
        lua: &Stack<'_>,
        at: usize,
        next: &'a [u8],
        depth: usize,
    ) -> Result<Option<usize>> {
        let innermost = self.captures.iter().enumerate().rev().find_map(|(index, it)| match it {
            Capture::Open(start) => Some((index, *start)),
            _ => None,
        });
        let (index, start) = innermost.ok_or_else(|| Error::message("invalid pattern capture"))?;
        self.captures[index] = Capture::Closed(start, at);
        let end = self.advance(lua, at, next, depth + 1)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    /// The length of the capture that `digit` names, if `rest` begins with it.
    fn repeated(&self, lua: &Stack<'_>, rest: &[u8], digit: u8) -> Result<Option<usize>> {
        match digit.checked_sub(b'1').and_then(|index| self.captures.get(usize::from(index))) {
            Some(&Capture::Closed(start, end)) => {
                lua.spend(end - start)?;
                Ok(rest.starts_with(&self.subject[start..end]).then_some(end - start))
            }
            Some(Capture::Position(_)) => Ok(None),
            Some(Capture::Open(_)) | None => Err(Error::message("invalid capture index")),
        }
    }
}

/// The length from an `open` at the start of `text` to its `close`.
fn balanced(lua: &Stack<'_>, text: &[u8], open: u8, close: u8) -> Result<Option<usize>> {
    let Some(inside) = text.strip_prefix(&[open]) else { return Ok(None) };
    let mut depth = 1_usize;
    let end = inside.iter().position(|&byte| {
        depth = if byte == close { depth - 1 } else { depth + usize::from(byte == open) };
        depth == 0
    });
    lua.spend(end.unwrap_or(text.len()))?;
    Ok(end.map(|end| end + 2))
}

impl<'a> Class<'a> {
    /// Splits one off the front of `pattern`.
    fn parse(pattern: &'a [u8]) -> Result<(Self, &'a [u8])> {
        match pattern {
            [] | [b'%'] => Err(Error::message("malformed pattern (ends with '%')")),
            [b'%', byte, next @ ..] => Ok((Self::Escape(*byte), next)),
            [b'.', next @ ..] => Ok((Self::Any, next)),
            [b'[', set @ ..] => {
                // The first member may be a bracket.
                let mut end = usize::from(set.starts_with(b"^"));
                while let Some(&byte) = set.get(end) {
                    end += if byte == b'%' { 2 } else { 1 };
                    if set.get(end) == Some(&b']') {
                        return Ok((Self::Set(&set[..end]), &set[end + 1..]));
                    }
                }
                Err(Error::message("malformed pattern (missing ']')"))
            }
            [byte, next @ ..] => Ok((Self::Byte(*byte), next)),
        }
    }

    fn work(self) -> usize {
        if let Self::Set(members) = self { members.len() } else { 1 }
    }

    /// How many bytes at the start of `text` are in the class.
    fn run(self, lua: &Stack<'_>, text: &[u8]) -> Result<usize> {
        if let Self::Any = self {
            return Ok(text.len());
        }
        let mut len = 0;
        while text.get(len).is_some_and(|&byte| self.has(byte)) {
            lua.spend(self.work())?;
            len += 1;
        }
        Ok(len)
    }

    fn has(self, byte: u8) -> bool {
        match self {
            Self::Any => true,
            Self::Byte(expected) => byte == expected,
            Self::Escape(name) => is_in_named(name, byte),
            Self::Set([b'^', members @ ..]) => !is_in_set(members, byte),
            Self::Set(members) => is_in_set(members, byte),
        }
    }
}

fn is_in_set(mut members: &[u8], byte: u8) -> bool {
    loop {
        let (is_member, rest) = match members {
            [] => return false,
            [b'%', name, rest @ ..] => (is_in_named(*name, byte), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [member, rest @ ..] => (*member == byte, rest),
        };
        if is_member {
            return true;
        }
        members = rest;
    }
}

fn is_in_named(name: u8, byte: u8) -> bool {
    let is_member = match name.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return name == byte,
    };
    is_member == name.is_ascii_lowercase()
}
