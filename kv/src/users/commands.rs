//! The commands that a selector allows.

use std::sync::OnceLock;

use super::{Fault, push};

/// What the names in rules mean. They are in lower case.
pub(crate) trait Vocabulary: Sync {
    /// The number of commands, with subcommands. Their ids are below it.
    fn len(&self) -> usize;

    /// What follows a `+` if it `allows`, or else a `-`.
    fn look_up<'a>(&self, name: &'a str, allows: bool) -> Result<Subject<'a>, Fault>;
}

/// What a rule is about.
pub(crate) enum Subject<'a> {
    /// The commands with these ids.
    Commands(Vec<usize>),
    /// One command, when this is its first argument.
    Argument(usize, &'a str),
}

/// Rules as they were given, less those that a later one has overridden by name.
#[derive(Clone, Default)]
pub(super) struct CommandRules {
    /// Whether they start from `+@all`, or else from `-@all`.
    starts_with_all: bool,
    rules: Vec<(bool, Box<str>)>,
    outcome: OnceLock<CommandSet>,
}

/// What rules come to.
#[derive(Clone)]
pub(crate) struct CommandSet {
    /// A bit for each id.
    allowed: Box<[u64]>,
    arguments: Vec<(usize, Box<str>)>,
}

impl CommandRules {
    pub(super) fn starting_with(all: bool) -> Self {
        Self { starts_with_all: all, ..Self::default() }
    }

    pub(super) fn allow_all(&self) -> bool {
        self.starts_with_all && self.rules.iter().all(|&(allows, _)| allows)
    }

    /// With no `vocabulary`, any name will do until it is [checked](Self::check).
    pub(super) fn add(
        &mut self,
        allows: bool,
        name: &[u8],
        vocabulary: Option<&dyn Vocabulary>,
    ) -> Result<(), Fault> {
        let name = str::from_utf8(name).map_err(|_| Fault::UnknownCommand)?.to_ascii_lowercase();
        if name == "@all" {
            *self = Self::starting_with(allows);
            return Ok(());
        }
        vocabulary.map(|it| it.look_up(&name, allows)).transpose()?;
        let is_overridden = |old: &str| {
            old.strip_prefix(&name).is_some_and(|rest| rest.is_empty() || rest.starts_with('|'))
        };
        self.rules.retain(|(_, old)| !is_overridden(old));
        self.outcome.take();
        push(&mut self.rules, (allows, name.into()))
    }

    /// Fails with the first rule that means nothing.
    pub(super) fn check(&self, vocabulary: &dyn Vocabulary) -> Result<(), (String, Fault)> {
        self.rules.iter().try_for_each(|(allows, name)| {
            vocabulary.look_up(name, *allows).map(drop).map_err(|it| (signed(*allows, name), it))
        })
    }

    #[inline]
    pub(super) fn outcome(&self, vocabulary: &dyn Vocabulary) -> &CommandSet {
        self.outcome.get_or_init(|| self.resolve(vocabulary))
    }

    fn resolve(&self, vocabulary: &dyn Vocabulary) -> CommandSet {
        let word = if self.starts_with_all { u64::MAX } else { 0 };
        let allowed = vec![word; vocabulary.len().div_ceil(64)].into();
        let mut set = CommandSet { allowed, arguments: Vec::new() };
        for (allows, name) in &self.rules {
            match vocabulary.look_up(name, *allows).expect("the names have been checked") {
                Subject::Argument(id, argument) => set.arguments.push((id, argument.into())),
                Subject::Commands(ids) => {
                    for &id in &ids {
                        let word = &mut set.allowed[id / 64];
                        *word = *word & !(1 << (id % 64)) | u64::from(*allows) << (id % 64);
                    }
                    set.arguments.retain(|(id, _)| !ids.contains(id));
                }
            }
        }
        set
    }

    pub(super) fn words(&self) -> impl Iterator<Item = Vec<u8>> {
        let rules = self.rules.iter().map(|(allows, name)| signed(*allows, name));
        [signed(self.starts_with_all, "@all")].into_iter().chain(rules).map(Vec::from)
    }
}

impl PartialEq for CommandRules {
    fn eq(&self, other: &Self) -> bool {
        self.starts_with_all == other.starts_with_all && self.rules == other.rules
    }
}

fn signed(allows: bool, name: &str) -> String {
    format!("{}{name}", if allows { '+' } else { '-' })
}

impl CommandSet {
    /// Whether it has a command with any arguments.
    #[inline]
    pub(crate) fn has(&self, id: usize) -> bool {
        self.allowed[id / 64] >> (id % 64) & 1 != 0
    }

    /// Whether it has a command for the sake of its first argument.
    pub(crate) fn has_with(&self, id: usize, argument: &[u8]) -> bool {
        self.arguments.iter().any(|it| it.0 == id && argument.eq_ignore_ascii_case(it.1.as_bytes()))
    }
}
