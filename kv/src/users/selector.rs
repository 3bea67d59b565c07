//! One set of rights. A request is allowed if one selector allows all of it.

use rdma_kv_store::DbIndex;

use super::commands::CommandRules;
use super::databases::Databases;
use super::patterns::{ChannelPatterns, KeyPatterns};
use super::{CommandSet, Dialect, Fault, Rights, Vocabulary, is_separator};

#[derive(Clone, PartialEq)]
pub(crate) struct Selector {
    pub(super) commands: CommandRules,
    keys: KeyPatterns,
    channels: ChannelPatterns,
    databases: Databases,
}

impl Selector {
    /// One that allows no command and no key.
    pub(super) fn new(has_all_channels: bool) -> Self {
        Self {
            commands: CommandRules::default(),
            keys: KeyPatterns::default(),
            channels: if has_all_channels { ChannelPatterns::all() } else { Default::default() },
            databases: Databases::ALL,
        }
    }

    pub(super) fn unrestricted() -> Self {
        let (commands, keys) = (CommandRules::starting_with(true), KeyPatterns::all());
        Self { commands, keys, ..Self::new(true) }
    }

    /// From what is between its parentheses.
    pub(super) fn parse(rules: &[u8], dialect: Dialect<'_>) -> Result<Self, Fault> {
        let mut selector = Self::new(dialect.grants_channels);
        for rule in rules.split(u8::is_ascii_whitespace).filter(|rule| !rule.is_empty()) {
            selector.apply(rule, dialect)?;
            // Written to a file and read again, it would close the selector.
            if rule.ends_with(b")") {
                return Err(Fault::EndsSelector);
            }
        }
        Ok(selector)
    }

    pub(super) fn apply(&mut self, rule: &[u8], dialect: Dialect<'_>) -> Result<(), Fault> {
        match &*rule.to_ascii_lowercase() {
            _ if rule.iter().copied().any(is_separator) => return Err(Fault::Syntax),
            b"allkeys" => self.keys = KeyPatterns::all(),
            b"resetkeys" => self.keys = KeyPatterns::default(),
            b"allchannels" => self.channels = ChannelPatterns::all(),
            b"resetchannels" => self.channels = ChannelPatterns::default(),
            b"alldbs" => self.databases = Databases::ALL,
            b"resetdbs" => self.databases = Databases::NONE,
            b"allcommands" => self.commands = CommandRules::starting_with(true),
            b"nocommands" => self.commands = CommandRules::starting_with(false),
            [b'd', b'b', b'=', list @ ..] => self.databases = Databases::parse(list)?,
            [b'~' | b'%', ..] => self.keys.add(rule)?,
            [b'&', ..] => self.channels.add(&rule[1..])?,
            [sign @ (b'+' | b'-'), name @ ..] => {
                self.commands.add(*sign == b'+', name, dialect.vocabulary)?;
            }
            _ => return Err(Fault::Syntax),
        }
        Ok(())
    }

    pub(super) fn is_unrestricted(&self) -> bool {
        self.commands.allow_all()
            && self.keys.allow_all(Rights::BOTH)
            && self.channels.are_all()
            && self.databases.are_all()
    }

    /// `vocabulary` has to be the one that its rules were checked against.
    #[inline]
    pub(crate) fn commands(&self, vocabulary: &dyn Vocabulary) -> &CommandSet {
        self.commands.outcome(vocabulary)
    }

    #[inline]
    pub(crate) fn allows_key(&self, key: &[u8], needed: Rights) -> bool {
        self.keys.allow(key, needed)
    }

    pub(crate) fn allows_every_key(&self, needed: Rights) -> bool {
        self.keys.allow_all(needed)
    }

    pub(crate) fn allows_channel(&self, channel: &[u8]) -> bool {
        self.channels.allow(channel)
    }

    pub(crate) fn allows_channel_pattern(&self, pattern: &[u8]) -> bool {
        self.channels.allow_pattern(pattern)
    }

    #[inline]
    pub(crate) fn allows_database(&self, index: DbIndex) -> bool {
        self.databases.have(index)
    }

    /// The rules that make it, whatever `acl-pubsub-default` says.
    pub(super) fn words(&self) -> Vec<Vec<u8>> {
        let mut words = Vec::from_iter(self.keys.words());
        words.extend((!self.channels.are_all()).then(|| b"resetchannels".into()));
        words.extend(self.channels.words());
        if !self.databases.are_all() {
            words.push(self.databases.word().unwrap_or_else(|| "resetdbs".into()).into());
        }
        words.extend(self.commands.words());
        words
    }

    /// Its rules by kind, as `ACL GETUSER` gives them.
    pub(crate) fn fields(&self) -> [(&'static str, Vec<u8>); 4] {
        [
            ("commands", Vec::from_iter(self.commands.words()).join(&b' ')),
            ("keys", Vec::from_iter(self.keys.words()).join(&b' ')),
            ("channels", Vec::from_iter(self.channels.words()).join(&b' ')),
            ("databases", self.databases.word().unwrap_or_default().into()),
        ]
    }
}
