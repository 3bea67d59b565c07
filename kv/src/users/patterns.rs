//! The keys and the channels that a selector reaches.

use std::ops::BitOr;

use super::{Fault, push};
use crate::glob;

/// What may be done with a key, or what a command needs of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Rights(u8);

impl Rights {
    /// As a need, it is met by either right.
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const READ: Self = Self(1);
    pub(crate) const WRITE: Self = Self(2);
    pub(super) const BOTH: Self = Self(3);

    #[inline]
    fn cover(self, needed: Self) -> bool {
        self.0 & needed.0 == needed.0
    }
}

impl BitOr for Rights {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// A glob. Most are a prefix and a star, which is one comparison.
#[derive(Clone, PartialEq)]
struct Pattern {
    text: Box<[u8]>,
    /// The length of what precedes its first special character.
    literal: usize,
}

impl Pattern {
    fn new(text: &[u8]) -> Self {
        let literal = text.iter().take_while(|byte| !br"*?[\".contains(byte)).count();
        Self { text: text.into(), literal }
    }

    #[inline]
    fn matches(&self, name: &[u8]) -> bool {
        let (prefix, rest) = self.text.split_at(self.literal);
        name.strip_prefix(prefix).is_some_and(|name| rest == b"*" || glob::matches(rest, name))
    }

    fn is_star(&self) -> bool {
        *self.text == *b"*"
    }
}

#[derive(Clone, Default, PartialEq)]
pub(super) struct KeyPatterns(Vec<(Pattern, Rights)>);

impl KeyPatterns {
    pub(super) fn all() -> Self {
        Self(vec![(Pattern::new(b"*"), Rights::BOTH)])
    }

    /// Takes a rule that starts with `~` or `%`.
    pub(super) fn add(&mut self, rule: &[u8]) -> Result<(), Fault> {
        let mut parts = rule.splitn(2, |&byte| byte == b'~');
        let (letters, pattern) = (parts.next().unwrap_or_default(), parts.next());
        let right = |rights, letter: &u8| match letter.to_ascii_uppercase() {
            b'R' => Ok(rights | Rights::READ),
            b'W' => Ok(rights | Rights::WRITE),
            _ => Err(Fault::Syntax),
        };
        let mut rights = match letters {
            [] => Rights::BOTH,
            [_] => return Err(Fault::Syntax),
            [_, letters @ ..] => letters.iter().try_fold(Rights::NONE, right)?,
        };
        let pattern = Pattern::new(pattern.unwrap_or_default());
        let known = self.0.iter().position(|it| it.0 == pattern);
        rights = known.map_or(rights, |at| rights | self.0[at].1);
        match known {
            _ if pattern.is_star() && rights == Rights::BOTH => *self = Self::all(),
            _ if self.allow_all(Rights::BOTH) => return Err(Fault::AfterAllKeys),
            Some(at) => self.0[at].1 = rights,
            None => push(&mut self.0, (pattern, rights))?,
        }
        Ok(())
    }

    /// One pattern has to give all that is `needed`.
    #[inline]
    pub(super) fn allow(&self, key: &[u8], needed: Rights) -> bool {
        self.0.iter().any(|(pattern, rights)| rights.cover(needed) && pattern.matches(key))
    }

    pub(super) fn allow_all(&self, needed: Rights) -> bool {
        self.0.iter().any(|(pattern, rights)| rights.cover(needed) && pattern.is_star())
    }

    pub(super) fn words(&self) -> impl Iterator<Item = Vec<u8>> {
        self.0.iter().map(|(pattern, rights)| {
            let sign = match *rights {
                Rights::READ => "%R~",
                Rights::WRITE => "%W~",
                _ => "~",
            };
            [sign.as_bytes(), &pattern.text].concat()
        })
    }
}

#[derive(Clone, Default, PartialEq)]
pub(super) struct ChannelPatterns(Vec<Pattern>);

impl ChannelPatterns {
    pub(super) fn all() -> Self {
        Self(vec![Pattern::new(b"*")])
    }

    pub(super) fn are_all(&self) -> bool {
        self.0.first().is_some_and(Pattern::is_star)
    }

    pub(super) fn add(&mut self, pattern: &[u8]) -> Result<(), Fault> {
        match Pattern::new(pattern) {
            pattern if pattern.is_star() => *self = Self::all(),
            _ if self.are_all() => return Err(Fault::AfterAllChannels),
            pattern if self.0.contains(&pattern) => {}
            pattern => push(&mut self.0, pattern)?,
        }
        Ok(())
    }

    pub(super) fn allow(&self, channel: &[u8]) -> bool {
        self.0.iter().any(|pattern| pattern.matches(channel))
    }

    /// A client's pattern has to be one of these, letter for letter.
    pub(super) fn allow_pattern(&self, wanted: &[u8]) -> bool {
        self.are_all() || self.0.iter().any(|pattern| *pattern.text == *wanted)
    }

    pub(super) fn words(&self) -> impl Iterator<Item = Vec<u8>> {
        self.0.iter().map(|pattern| [b"&", &*pattern.text].concat())
    }
}
