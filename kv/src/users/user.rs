//! One user: how it logs in, and its selectors.

use std::fmt::Write as _;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rdma_kv_store::DbIndex;
use sha2::{Digest as _, Sha256};
use subtle::{Choice, ConstantTimeEq as _};

use super::{BadRule, Fault, Rights, Selector, Vocabulary, is_separator, push};

const MAX_NAME: usize = 1 << 10;

/// The longest argument that a client may send before it has logged in.
const MAX_PASSWORD: usize = 16 << 10;

/// The longest line of a configuration file, which has to hold a user with all its quotes.
const MAX_LINE: usize = 128 << 10;

type Hash = [u8; 32];

#[derive(Clone)]
pub(crate) struct User {
    pub(crate) name: Arc<str>,
    /// Stays through changes, is never used again, and is never 0.
    pub(crate) id: u64,
    /// Whether clients may log in as it. Those that already have are not affected.
    pub(crate) is_enabled: bool,
    pub(crate) takes_any_password: bool,
    passwords: Vec<Hash>,
    /// The first has the rules that are in no parentheses.
    selectors: Vec<Selector>,
    is_unrestricted: bool,
}

/// What rules mean on one server.
#[derive(Clone, Copy)]
pub(crate) struct Dialect<'a> {
    /// `acl-pubsub-default`.
    pub(crate) grants_channels: bool,
    /// With none, the names of commands have yet to be [checked](User::check).
    pub(crate) vocabulary: Option<&'a dyn Vocabulary>,
}

impl User {
    /// One that is off, and may do nothing.
    pub(crate) fn new(name: &[u8], dialect: Dialect<'_>) -> Result<Self, Fault> {
        if name.iter().copied().any(is_separator) {
            return Err(Fault::SpaceInName);
        }
        let is_plain = |name: &&str| {
            (1..=MAX_NAME).contains(&name.len())
                && !name.contains(|c: char| c.is_control() || c.is_whitespace())
        };
        let name = str::from_utf8(name).ok().filter(is_plain).ok_or(Fault::BadName)?;
        Ok(Self::with(name.into(), Selector::new(dialect.grants_channels)))
    }

    pub(super) fn unrestricted(name: Arc<str>) -> Self {
        let user = Self::with(name, Selector::unrestricted());
        Self { is_enabled: true, takes_any_password: true, ..user }
    }

    /// A namesake that has no rights, and is in no list of users.
    pub(crate) fn stripped(&self) -> Self {
        Self::with(self.name.clone(), Selector::new(false))
    }

    fn with(name: Arc<str>, selector: Selector) -> Self {
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            name,
            id: LAST_ID.fetch_add(1, Relaxed) + 1,
            is_enabled: false,
            takes_any_password: false,
            passwords: Vec::new(),
            is_unrestricted: selector.is_unrestricted(),
            selectors: vec![selector],
        }
    }

    pub(super) fn succeeding(&self, old: &Self) -> Self {
        Self { id: old.id, ..self.clone() }
    }

    pub(super) fn with_only_password(&self, password: Option<&[u8]>) -> Self {
        let passwords = Vec::from_iter(password.map(hash));
        Self { takes_any_password: password.is_none(), passwords, ..self.clone() }
    }

    /// Applies rules from left to right. A selector may be one word or several.
    pub(crate) fn amended<'a>(
        mut self,
        words: impl Iterator<Item = &'a [u8]>,
        dialect: Dialect<'_>,
    ) -> Result<Self, BadRule> {
        let (mut words, mut room) = (words.zip(1..), 2 * MAX_LINE);
        while let Some((word, number)) = words.next() {
            let mut take = |word: &'a [u8]| {
                room = room.checked_sub(word.len() + 1).ok_or(Fault::TooLong)?;
                Ok::<_, Fault>(word)
            };
            let mut rule = take(word)?.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                let unclosed = || BadRule::new(Fault::Unclosed, number, word);
                rule.push(b' ');
                rule.extend(take(words.next().ok_or_else(unclosed)?.0)?);
            }
            self.apply(&rule, dialect).map_err(|fault| BadRule::new(fault, number, &rule))?;
        }
        self.is_unrestricted = self.selectors.iter().any(Selector::is_unrestricted);
        // `requirepass` may yet add a hash.
        if self.line_len() + 3 * size_of::<Hash>() > MAX_LINE {
            return Err(Fault::TooLong.into());
        }
        Ok(self)
    }

    fn apply(&mut self, rule: &[u8], dialect: Dialect<'_>) -> Result<(), Fault> {
        match (&*rule.to_ascii_lowercase(), rule) {
            (b"" | b"sanitize-payload" | b"skip-sanitize-payload", _) => {}
            (b"on", _) => self.is_enabled = true,
            (b"off", _) => self.is_enabled = false,
            (b"nopass", _) => (self.takes_any_password, self.passwords) = (true, Vec::new()),
            (b"resetpass", _) => (self.takes_any_password, self.passwords) = (false, Vec::new()),
            (b"clearselectors", _) => self.selectors.truncate(1),
            (b"reset", _) => {
                let selector = Selector::new(dialect.grants_channels);
                *self = Self { id: self.id, ..Self::with(self.name.clone(), selector) };
            }
            (_, [b'>', password @ ..]) if password.len() > MAX_PASSWORD => {
                return Err(Fault::LongPassword);
            }
            (_, [b'>', password @ ..]) => self.add_password(hash(password))?,
            (_, [b'#', digits @ ..]) => self.add_password(parse_hash(digits)?)?,
            (_, [b'<', password @ ..]) => self.remove_password(hash(password))?,
            (_, [b'!', digits @ ..]) => self.remove_password(parse_hash(digits)?)?,
            (_, [b'(', rules @ .., b')']) => {
                push(&mut self.selectors, Selector::parse(rules, dialect)?)?;
            }
            _ => self.selectors[0].apply(rule, dialect)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: Hash) -> Result<(), Fault> {
        self.takes_any_password = false;
        if self.passwords.contains(&hash) { Ok(()) } else { push(&mut self.passwords, hash) }
    }

    fn remove_password(&mut self, hash: Hash) -> Result<(), Fault> {
        let at = self.passwords.iter().position(|it| *it == hash).ok_or(Fault::NoSuchPassword)?;
        self.passwords.remove(at);
        Ok(())
    }

    /// Fails with the first rule that names no command or category.
    pub(crate) fn check(&self, vocabulary: &dyn Vocabulary) -> Result<(), (String, Fault)> {
        self.selectors.iter().try_for_each(|it| it.commands.check(vocabulary))
    }

    /// Whether `password` is one of its own. The time taken does not tell how near it came.
    pub(crate) fn has_password(&self, password: &[u8]) -> bool {
        let attempt = hash(password);
        self.passwords.iter().fold(Choice::from(0), |any, it| any | it.ct_eq(&attempt)).into()
    }

    /// In hexadecimal.
    pub(crate) fn hashes(&self) -> impl ExactSizeIterator<Item = String> {
        self.passwords.iter().map(|hash| {
            hash.iter().fold(String::new(), |mut digits, byte| {
                let _ = write!(digits, "{byte:02x}");
                digits
            })
        })
    }

    pub(crate) fn flags(&self) -> Vec<&'static str> {
        let state = if self.is_enabled { "on" } else { "off" };
        [state].into_iter().chain(self.takes_any_password.then_some("nopass")).collect()
    }

    /// There is at least one.
    #[inline]
    pub(crate) fn selectors(&self) -> &[Selector] {
        &self.selectors
    }

    /// Whether there is no request that it may not make.
    #[inline]
    pub(crate) fn is_unrestricted(&self) -> bool {
        self.is_unrestricted
    }

    pub(crate) fn has_rights_of(&self, other: &Self) -> bool {
        self.selectors == other.selectors
    }

    /// Whether its patterns let it read `key` in that database, with whichever command.
    pub(crate) fn may_read(&self, key: &[u8], index: DbIndex) -> bool {
        let allows = |it: &Selector| it.allows_database(index) && it.allows_key(key, Rights::READ);
        self.selectors.iter().any(allows)
    }

    /// The line of a file that makes it: `user`, its name and its rules. No word has a separator.
    pub(crate) fn words(&self) -> Vec<Vec<u8>> {
        let heading = ["user", &self.name].into_iter().chain(self.flags());
        let mut words = Vec::from_iter(heading.map(Vec::from));
        words.extend(self.hashes().map(|digits| format!("#{digits}").into()));
        words.extend(self.selectors[0].words());
        for selector in &self.selectors[1..] {
            let start = words.len();
            words.extend(selector.words());
            words[start].insert(0, b'(');
            words.last_mut().expect("it has just grown").push(b')');
        }
        words
    }

    /// The most that its line takes, in a file with quotes and escapes.
    pub(super) fn line_len(&self) -> usize {
        self.words().iter().map(|word| word.escape_ascii().count() + r#" """#.len()).sum()
    }
}

/// Whether the same line makes both.
impl PartialEq for User {
    fn eq(&self, other: &Self) -> bool {
        (&self.name, self.flags(), &self.passwords)
            == (&other.name, other.flags(), &other.passwords)
            && self.has_rights_of(other)
    }
}

fn hash(password: &[u8]) -> Hash {
    Sha256::digest(password).into()
}

fn parse_hash(digits: &[u8]) -> Result<Hash, Fault> {
    let digit = |digit: u8| b"0123456789abcdef".iter().position(|&it| it == digit);
    let bytes = match digits.as_chunks() {
        (pairs, []) => {
            pairs.iter().map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8))
        }
        _ => return Err(Fault::BadHash),
    };
    bytes.collect::<Option<Vec<_>>>().and_then(|it| it.try_into().ok()).ok_or(Fault::BadHash)
}
