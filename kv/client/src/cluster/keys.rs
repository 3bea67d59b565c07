//! Finding the keys of a command, by the key specifications in the reply to `COMMAND`.
//!
//! A wrong answer costs only a redirect, so whatever cannot be understood is passed over.

use std::collections::HashMap;

use bytes::Bytes;
use rdma_kv_protocol::internal::slot_of;
use rdma_kv_protocol::resp::parse_integer;

use crate::convert::convert;
use crate::{Command, FromValue, Value};

/// By each command's name in lower case. A subcommand's is `parent|child`.
#[derive(Default)]
pub(super) struct KeyTable(HashMap<Vec<u8>, Entry>);

struct Entry {
    specs: Vec<Spec>,
    has_subcommands: bool,
}

struct Spec {
    start: Start,
    extent: Extent,
    step: usize,
}

enum Start {
    Index(usize),
    /// After this word. The search for it begins at `from`, and runs backwards if that is negative.
    Keyword {
        word: Bytes,
        from: isize,
    },
}

enum Extent {
    /// Up to `last`, which counts from the end if it is negative. Then, if `limit` is over 1, only the
    /// first of so many equal parts are keys.
    Range { last: isize, limit: usize },
    /// As many as the word at `count` says, from `first` on.
    Announced { count: usize, first: usize },
}

type Fields = HashMap<String, Value>;

impl KeyTable {
    /// An error, as for a user who may not run `COMMAND`, gives an empty table.
    pub(super) fn parse(reply: Value) -> Self {
        let mut table = Self::default();
        for command in list(Some(reply)) {
            for subcommand in table.add(command) {
                table.add(subcommand);
            }
        }
        table
    }

    /// Returns its subcommands.
    fn add(&mut self, command: Value) -> Vec<Value> {
        let mut fields = list(Some(command)).into_iter();
        let Some(Ok(name)) = fields.next().map(convert::<Bytes>) else { return Vec::new() };
        let specs = list(fields.nth(7)).into_iter().filter_map(Spec::parse).collect();
        let subcommands = list(fields.next());
        let entry = Entry { specs, has_subcommands: !subcommands.is_empty() };
        self.0.insert(name.to_ascii_lowercase(), entry);
        subcommands
    }

    /// Of a command that is not in the table, the first argument is taken for a key.
    pub(super) fn keys<'a>(&self, command: &'a Command) -> Vec<&'a [u8]> {
        let words = Vec::from_iter(command.words());
        let mut entry = self.0.get(&words[0].to_ascii_lowercase());
        if let (Some(Entry { has_subcommands: true, .. }), [name, child, ..]) = (entry, &words[..])
        {
            entry = self.0.get(&[*name, *child].join(&b'|').to_ascii_lowercase()).or(entry);
        }
        match entry {
            Some(entry) => entry.specs.iter().filter_map(|it| it.keys(&words)).flatten().collect(),
            None => Vec::from_iter(words.get(1).copied()),
        }
    }

    pub(super) fn slot(&self, command: &Command) -> Option<u16> {
        let keys = self.keys(command);
        // `MIGRATE` has an empty word in place of its key if a list of keys follows.
        keys.iter().find(|key| !key.is_empty()).or(keys.first()).map(|key| slot_of(key))
    }
}

impl Spec {
    fn parse(spec: Value) -> Option<Self> {
        let mut spec: Fields = convert(spec).ok()?;
        let mut part = |name| {
            let mut part: Fields = field(&mut spec, name)?;
            Some((field::<String>(&mut part, "type")?, field::<Fields>(&mut part, "spec")?))
        };
        let ((start, mut search), (extent, mut find)) = (part("begin_search")?, part("find_keys")?);
        let signed = |fields: &mut Fields, name| isize::try_from(field::<i64>(fields, name)?).ok();
        let start = match &*start {
            "index" => Start::Index(field(&mut search, "index")?),
            "keyword" => Start::Keyword {
                word: Bytes::copy_from_slice(&field::<Bytes>(&mut search, "keyword")?),
                from: signed(&mut search, "startfrom")?,
            },
            _ => return None,
        };
        let extent = match &*extent {
            "range" => Extent::Range {
                last: signed(&mut find, "lastkey")?,
                limit: field(&mut find, "limit")?,
            },
            "keynum" => Extent::Announced {
                count: field(&mut find, "keynumidx")?,
                first: field(&mut find, "firstkey")?,
            },
            _ => return None,
        };
        Some(Self { start, extent, step: field(&mut find, "keystep").filter(|&step| step > 0)? })
    }

    fn keys<'a>(&self, words: &[&'a [u8]]) -> Option<impl Iterator<Item = &'a [u8]>> {
        let start = match &self.start {
            Start::Index(index) => *index,
            Start::Keyword { word, from } => {
                let is_it = |&at: &usize| words[at].eq_ignore_ascii_case(word);
                1 + match usize::try_from(*from) {
                    Ok(from) => (from..words.len()).find(is_it)?,
                    Err(_) => (1..=words.len().checked_add_signed(*from)?).rfind(is_it)?,
                }
            }
        };
        let rest = words.get(start..)?;
        let (rest, len) = match self.extent {
            Extent::Range { last: last @ 0.., .. } => (rest, last.unsigned_abs() + 1),
            Extent::Range { last, limit } => {
                (rest, (rest.len() / limit.max(1)).checked_add_signed(last + 1)?)
            }
            Extent::Announced { count, first } => {
                let count = usize::try_from(parse_integer(rest.get(count)?)?).ok()?;
                (rest.get(first..)?, count.checked_mul(self.step)?)
            }
        };
        Some(rest.iter().copied().take(len).step_by(self.step))
    }
}

fn list(value: Option<Value>) -> Vec<Value> {
    value.and_then(|value| convert(value).ok()).unwrap_or_default()
}

fn field<T: FromValue>(fields: &mut Fields, name: &str) -> Option<T> {
    convert(fields.remove(name)?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_specification_picks_its_keys_and_stays_within_the_command() {
        let after = |word: &'static str, from| Start::Keyword { word: word.into(), from };
        let range = |last, limit| Extent::Range { last, limit };
        let announced = || Extent::Announced { count: 0, first: 1 };
        for (start, extent, step, line, expected) in [
            (Start::Index(1), range(-1, 0), 2, "MSET a 1 b 2", "a b"),
            (Start::Index(1), range(-2, 0), 1, "BLPOP a b 0", "a b"),
            (after("STREAMS", 1), range(-1, 2), 1, "XREAD COUNT 1 streams a b 0 0", "a b"),
            (after("KEYS", -2), range(-1, 0), 1, "MIGRATE AUTH keys KEYS a b", "a b"),
            (Start::Index(2), announced(), 1, "EVAL script 1 a b", "a"),
            (Start::Index(2), announced(), 1, "EVAL script 0 a", ""),
            (Start::Index(2), announced(), usize::MAX, "EVAL script 9 a", ""),
            (Start::Index(usize::MAX), range(0, 0), 1, "GET a", ""),
            (Start::Index(1), range(isize::MAX, 0), 1, "GET a", "a"),
            (Start::Index(1), range(isize::MIN, 0), 1, "GET a", ""),
            (after("a", isize::MIN), range(0, 0), 1, "GET a b", ""),
        ] {
            let (spec, words) = (Spec { start, extent, step }, line.split(' ').map(str::as_bytes));
            let words = Vec::from_iter(words);
            let keys = Vec::from_iter(spec.keys(&words).into_iter().flatten());
            assert_eq!(keys.join(&b' '), expected.as_bytes(), "{line}");
        }
    }
}
