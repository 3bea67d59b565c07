//! Where users are written down: in `user` lines, or in the ACL file.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::{fs, io};

use tracing::warn;

use super::directive::{Place, one_line};
use super::files::{self, Disk, Files, MAX_BYTES};
use super::values::Reason;
use super::{Config, ConfigError, syntax};
use crate::users::{BadRule, DEFAULT, Dialect, User, Users, Vocabulary};

/// The users of some lines, each of which declares one from scratch.
#[derive(Default)]
pub(super) struct Roll {
    pub(super) users: Users,
    declared: BTreeSet<Arc<str>>,
}

impl Roll {
    /// Takes the words after `user`. No error quotes a rule, which may be a password.
    pub(super) fn declare(
        &mut self,
        words: &[impl AsRef<[u8]>],
        dialect: Dialect<'_>,
    ) -> Result<(), Reason> {
        let (name, rules) = words.split_first().ok_or("user needs a name, and then its rules")?;
        let user = User::new(name.as_ref(), dialect).map_err(|fault| fault.to_string())?;
        let name = user.name.clone();
        if self.declared.contains(&name) {
            return Err(format!("Duplicate user '{name}' found: each may have only one line"));
        }
        let user = user.amended(rules.iter().map(AsRef::as_ref), dialect);
        self.users.insert(user.map_err(|it| it.to_string())?).map_err(|it| it.to_string())?;
        self.declared.insert(name);
        Ok(())
    }
}

impl Config {
    pub(crate) fn dialect<'a>(&self, vocabulary: Option<&'a dyn Vocabulary>) -> Dialect<'a> {
        Dialect { grants_channels: self.grants_channels, vocabulary }
    }

    /// Takes the users of a file in place of its own. `requirepass` holds unless they give the default
    /// user passwords, so that a `nopass` which was written before it was set opens nothing.
    pub(crate) fn adopt(&mut self, mut users: Users) {
        if let Some(password) = &self.password
            && users.default_user().takes_any_password
        {
            users.require_password(Some(password.reveal().as_bytes()));
        }
        users.succeed(&self.users);
        self.users = users;
    }

    pub(crate) fn warn_if_password_is_overridden(&self) {
        if self.overrides_password() {
            warn!(
                "requirepass has no effect: the rules of the default user give it other passwords"
            );
        }
    }

    /// Whether `requirepass` is set, but is no password of the default user.
    pub(super) fn overrides_password(&self) -> bool {
        let default = self.users.default_user();
        self.password.as_ref().is_some_and(|it| !default.has_password(it.reveal().as_bytes()))
    }

    /// Applies rules to a user, who is new if there is none of that name. All take effect, or none.
    pub(crate) fn amend_user<'a>(
        &mut self,
        name: &[u8],
        rules: impl Iterator<Item = &'a [u8]>,
        vocabulary: &dyn Vocabulary,
    ) -> Result<(), BadRule> {
        let dialect = self.dialect(Some(vocabulary));
        let old = self.users.get(name).map(|user| Ok(User::clone(user)));
        let user = old.unwrap_or_else(|| User::new(name, dialect))?.amended(rules, dialect)?;
        let lifts_password = &*user.name == DEFAULT && user.takes_any_password;
        self.users.insert(user)?;
        // Or it would come back with the next load.
        self.password.take_if(|_| lifts_password);
        Ok(())
    }

    fn acl_path(&self) -> io::Result<PathBuf> {
        Ok(self.dir.join(self.acl_file.as_ref().ok_or(io::ErrorKind::NotFound)?))
    }

    /// The users of the ACL file. It blocks.
    pub(crate) fn read_users(&self, vocabulary: &dyn Vocabulary) -> Result<Users, ConfigError> {
        let path = self.acl_path().unwrap_or_default();
        let failure = |reason: &dyn ToString| {
            let (path, reason) = (one_line(&path), reason.to_string());
            ConfigError(format!("cannot read the ACL file {path}: {reason}"))
        };
        // Opening a pipe could wait for ever.
        if !fs::metadata(&path).map_err(|error| failure(&error))?.is_file() {
            return Err(failure(&"it is not a regular file"));
        }
        let bytes = Disk.read(&path).map_err(|error| failure(&error))?;
        if bytes.len() > MAX_BYTES {
            return Err(failure(&"it is larger than 16 MiB"));
        }
        let text = syntax::decode(bytes).map_err(|reason| failure(&reason))?;
        parse(&text, self.dialect(Some(vocabulary)))
            .map_err(|(number, reason)| Place::Line(&path, number).error(reason))
    }

    /// Replaces the ACL file, atomically. It blocks.
    pub(crate) fn write_users(&self) -> io::Result<()> {
        // A symbolic link stays one.
        let target = Disk.identity(&self.acl_path()?);
        if fs::metadata(&target).is_ok_and(|file| !file.is_file()) {
            return Err(io::Error::other("it is not a regular file"));
        }
        files::replace(&target, &text(&self.users))
    }
}

/// As in Valkey, an ACL file has no quotes. An error comes with its line's number.
pub(super) fn parse(text: &[u8], dialect: Dialect<'_>) -> Result<Users, (usize, Reason)> {
    let mut roll = Roll::default();
    for (line, number) in syntax::lines(text).map(syntax::trim).zip(1..) {
        let words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        match &Vec::from_iter(words)[..] {
            [] | [[b'#', ..], ..] => Ok(()),
            [first, rest @ ..] if first.eq_ignore_ascii_case(b"user") => {
                roll.declare(rest, dialect)
            }
            _ => Err("a line is 'user', a name and its rules, or a # comment".into()),
        }
        .map_err(|reason| (number, reason))?;
    }
    Ok(roll.users)
}

pub(super) fn text(users: &Users) -> Vec<u8> {
    users.iter().flat_map(|user| user.words().join(&b' ').into_iter().chain([b'\n'])).collect()
}

/// The words after `user`, if that is what a line of a configuration file starts with.
pub(super) fn declaration(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    // Saves splitting every other line twice.
    if !matches!(syntax::trim(line), [b'u' | b'U' | b'"' | b'\'', ..]) {
        return None;
    }
    let mut words = syntax::binary_words(line).ok()?;
    words.first()?.eq_ignore_ascii_case(b"user").then(|| words.split_off(1))
}
