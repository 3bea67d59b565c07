//! The functions of `string` whose standard versions can run for ever, out of the hook's reach.

use std::ops::Range;

use memchr::memmem;

use super::define;
use super::pattern::Matcher;
use crate::interpreter::to_resp::until_nul;
use crate::interpreter::vm::{Error, Native, Result, Return, Stack, Table, Value};

const FUNCTIONS: &[(&str, Native)] = &[
    ("find", find),
    ("match", first_match),
    ("gmatch", gmatch),
    ("gfind", gmatch),
    ("gsub", gsub),
    ("rep", rep),
];

pub(super) fn install(lua: &mut Stack<'_>, library: Table<'_>) -> Result {
    define(lua, library, Value::Nil, FUNCTIONS)
}

fn rep(lua: &mut Stack<'_>) -> Result<Return> {
    let (text, count) = (lua.string_arg(1)?, lua.integer_arg(2)?.max(0) as usize);
    lua.require(text.len().saturating_mul(count))?;
    lua.spend(text.len() * count)?;
    lua.result(&*text.repeat(if text.is_empty() { 0 } else { count }))
}

/// The subject, the pattern, and where to start.
fn search_args<'a>(lua: &mut Stack<'a>) -> Result<(&'a [u8], &'a [u8], usize)> {
    let (subject, pattern) = (lua.string_arg(1)?, lua.string_arg(2)?);
    let (start, len) = (lua.integer_arg_or(3, 1)?, subject.len() as i64);
    let from = if start < 0 { start + len } else { start - 1 };
    lua.spend(pattern.len())?;
    Ok((subject, pattern, from.clamp(0, len) as usize))
}

/// A matcher, and whether the pattern is anchored. As in Lua 5.1, a pattern ends at a NUL.
fn matcher<'a>(subject: &'a [u8], pattern: &'a [u8]) -> (Matcher<'a>, bool) {
    let unanchored = pattern.strip_prefix(b"^");
    (Matcher::new(subject, until_nul(unanchored.unwrap_or(pattern))), unanchored.is_some())
}

fn search<'a>(
    lua: &Stack<'_>,
    (subject, pattern, from): (&'a [u8], &'a [u8], usize),
) -> Result<Option<(Matcher<'a>, Range<usize>)>> {
    let (mut matcher, is_anchored) = matcher(subject, pattern);
    let found = match is_anchored {
        true => matcher.match_at(lua, from)?.map(|end| from..end),
        false => matcher.search(lua, from)?,
    };
    Ok(found.map(|whole| (matcher, whole)))
}

/// The captures, or without any the whole match.
fn captures<'a>(matcher: &Matcher<'a>, whole: &Range<usize>) -> Result<Vec<Value<'a>>> {
    (0..matcher.capture_count().max(1)).map(|index| matcher.capture(index, whole)).collect()
}

fn find(lua: &mut Stack<'_>) -> Result<Return> {
    let args @ (subject, pattern, from) = search_args(lua)?;
    if lua.arg(4).is_truthy() || !until_nul(pattern).iter().any(|it| b"^$*+?.([%-".contains(it)) {
        let found = memmem::find(&subject[from..], pattern);
        lua.spend(found.unwrap_or(subject.len()))?;
        let Some(start) = found.map(|at| from + at) else { return lua.result(Value::Nil) };
        return lua.results(&[(start + 1).into(), (start + pattern.len()).into()]);
    }
    let Some((matcher, whole)) = search(lua, args)? else { return lua.result(Value::Nil) };
    let mut results = vec![(whole.start + 1).into(), whole.end.into()];
    results.extend(captures(&matcher, &whole)?.into_iter().take(matcher.capture_count()));
    lua.results(&results)
}

fn first_match(lua: &mut Stack<'_>) -> Result<Return> {
    let args = search_args(lua)?;
    let Some((matcher, whole)) = search(lua, args)? else { return lua.result(Value::Nil) };
    lua.results(&captures(&matcher, &whole)?)
}

fn gmatch(lua: &mut Stack<'_>) -> Result<Return> {
    let (subject, pattern) = (lua.string_arg(1)?, until_nul(lua.string_arg(2)?));
    let progress = lua.table(3, 0)?;
    lua.set(progress, 1, subject)?;
    lua.set(progress, 2, pattern)?;
    lua.set(progress, 3, 0)?;
    lua.function(next_match, progress.into()).map(|_| Return::Top(1))
}

fn next_match(lua: &mut Stack<'_>) -> Result<Return> {
    let progress = lua.captured_table()?;
    if let Value::String(subject) = lua.get(progress, 1)?
        && let Value::String(pattern) = lua.get(progress, 2)?
        && let Value::Number(from) = lua.get(progress, 3)?
        && let mut matcher = Matcher::new(subject, pattern)
        && let Some(whole) = matcher.search(lua, from as usize)?
    {
        lua.set(progress, 3, whole.end + usize::from(whole.is_empty()))?;
        return lua.results(&captures(&matcher, &whole)?);
    }
    Ok(Return::Top(0))
}

fn gsub(lua: &mut Stack<'_>) -> Result<Return> {
    let (subject, pattern) = (lua.string_arg(1)?, lua.string_arg(2)?);
    let limit = lua.integer_arg_or(4, i64::MAX)?;
    let replacement = match lua.arg(3) {
        Value::String(_) | Value::Number(_) => lua.string_arg(3)?.into(),
        lookup @ (Value::Table(_) | Value::Function(_)) => lookup,
        _ => return Err(Error::argument(3, "string/function/table expected")),
    };
    let (mut matcher, is_anchored) = matcher(subject, pattern);
    let (mut out, mut at, mut copied, mut count) = (Vec::new(), 0, 0, 0);
    while count < limit && at <= subject.len() {
        let end = matcher.match_at(lua, at)?;
        if let Some(end) = end {
            lua.append(&mut out, &subject[copied..at])?;
            let found = Found { matcher: &matcher, whole: at..end, text: &subject[at..end] };
            lua.scope(|lua| found.replace(lua, replacement, &mut out))?;
            (copied, count) = (end, count + 1);
        }
        if is_anchored {
            break;
        }
        at = end.unwrap_or(at).max(at + 1);
    }
    lua.append(&mut out, &subject[copied..])?;
    lua.results(&[Value::String(&out), count.into()])
}

struct Found<'a> {
    matcher: &'a Matcher<'a>,
    whole: Range<usize>,
    text: &'a [u8],
}

impl Found<'_> {
    fn replace(&self, lua: &mut Stack<'_>, replacement: Value<'_>, out: &mut Vec<u8>) -> Result {
        let value = match replacement {
            Value::String(template) => return self.expand(lua, template, out),
            Value::Table(table) => {
                let key = self.matcher.capture(0, &self.whole)?;
                lua.holding(out.len(), |lua| index(lua, table, key))?
            }
            _ => {
                let captures = captures(self.matcher, &self.whole)?;
                lua.holding(out.len(), |lua| lua.call(replacement, &captures))?
            }
        };
        let text = if value.is_truthy() { lua.text(value)? } else { Some(self.text) };
        let invalid = || format!("invalid replacement value (a {})", value.type_name());
        lua.append(out, text.ok_or_else(|| Error::Message(invalid()))?)
    }

    fn expand(&self, lua: &mut Stack<'_>, mut template: &[u8], out: &mut Vec<u8>) -> Result {
        while let Some(at) = memchr::memchr(b'%', template) {
            lua.append(out, &template[..at])?;
            match template.get(at + 1).map_or(0, |&byte| byte) {
                b'0' => lua.append(out, self.text)?,
                digit @ b'1'..=b'9' => lua.scope(|lua| {
                    let capture = self.matcher.capture(usize::from(digit - b'1'), &self.whole)?;
                    let text = lua.text(capture)?.unwrap_or_default();
                    lua.append(out, text)
                })?,
                byte => lua.append(out, &[byte])?,
            }
            template = template.get(at + 2..).unwrap_or_default();
        }
        lua.append(out, template)
    }
}

/// `table[key]`, with any metamethod.
fn index<'a>(lua: &mut Stack<'a>, table: Table<'_>, key: Value<'_>) -> Result<Value<'a>> {
    let value = lua.get(table, key)?;
    if !value.is_nil() || lua.metatable(table.into())?.is_none() {
        return Ok(value);
    }
    let lookup = lua.compile(b"local t, k = ... return t[k]", b"=string.gsub")?;
    let lookup = lookup.map_err(|reason| lua.throw(reason))?;
    lua.call(lookup, &[table.into(), key])
}
