//! The file that lists a log's parts, in Valkey's format.

use std::fmt::{self, Display};

use crate::config::syntax::{quote, words};

/// Each line is like `file appendonly.aof.3.incr.aof seq 3 type i`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Manifest {
    /// All the data, at some instant.
    pub(super) base: Option<Part>,
    /// The writes since then, in order.
    pub(super) increments: Vec<Part>,
    /// What a rewrite has replaced, and is about to be deleted.
    pub(super) history: Vec<Part>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Part {
    pub(super) name: String,
    /// Bases are numbered, and so are increments.
    pub(super) number: u64,
}

impl Manifest {
    pub(super) fn parse(text: &[u8]) -> Result<Self, String> {
        let mut manifest = Self::default();
        for (line, number) in text.split_inclusive(|&byte| byte == b'\n').zip(1..) {
            manifest.add(line).map_err(|reason| format!("line {number}: {reason}"))?;
        }
        let mut names =
            Vec::from_iter(manifest.parts().chain(&manifest.history).map(|it| &it.name));
        names.sort_unstable();
        if let Some([name, _]) = names.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(format!("it lists {name:?} twice"));
        } else if manifest.parts().next().is_none() {
            return Err("it lists no file".into());
        }
        Ok(manifest)
    }

    fn add(&mut self, line: &[u8]) -> Result<(), String> {
        let words = words(line)?;
        if words.is_empty() {
            return Ok(());
        }
        // Any other pair is for a later version.
        let (pairs, []) = words.as_chunks() else { return Err("a word has no value".into()) };
        let field = |name: &str| {
            let pair = pairs.iter().rfind(|[key, _]| key.eq_ignore_ascii_case(name));
            pair.map(|[_, value]| value).ok_or(format!("it has no {name}"))
        };
        let name = field("file")?.clone();
        if name.contains(['/', '\0']) || ["", ".", ".."].contains(&&*name) {
            return Err(format!("{name:?} is not the name of a file in this folder"));
        }
        let number = field("seq")?.parse::<i64>().ok().filter(|&number| number > 0);
        let part = Part { name, number: number.ok_or("seq is no positive number")? as u64 };
        match &**field("type")? {
            "b" if self.base.is_some() => return Err("there is a second base".into()),
            "b" => self.base = Some(part),
            "i" if self.increments.last().is_some_and(|last| last.number >= part.number) => {
                return Err("the increments are out of order".into());
            }
            "i" => self.increments.push(part),
            "h" => self.history.push(part),
            _ => return Err("type is not b, i or h".into()),
        }
        Ok(())
    }

    /// The files that make up the data, in the order in which they are loaded.
    pub(super) fn parts(&self) -> impl DoubleEndedIterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }
}

impl Display for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kinds = [(self.base.as_slice(), 'b'), (&self.history, 'h'), (&self.increments, 'i')];
        for (parts, kind) in kinds {
            for Part { name, number } in parts {
                writeln!(f, "file {} seq {number} type {kind}", quote(name))?;
            }
        }
        Ok(())
    }
}
