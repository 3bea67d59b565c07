//! Users and their rights, and the rules of `ACL SETUSER` that describe them. Floor 1.
//!
//! Commands are only names here. The table of commands is on a higher floor, which says
//! [what the names mean](Vocabulary) and holds each request against the rights.

mod commands;
mod databases;
mod error;
mod patterns;
mod selector;
#[cfg(test)]
mod tests;
mod user;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

pub(crate) use self::commands::{CommandSet, Subject, Vocabulary};
pub(crate) use self::error::{BadRule, Fault};
pub(crate) use self::patterns::Rights;
pub(crate) use self::selector::Selector;
pub(crate) use self::user::{Dialect, User};

/// The user that a client is until it logs in.
pub(crate) const DEFAULT: &str = "default";

/// The most text that all users' lines may take, so that a file which holds them can be read again.
const MAX_BYTES: usize = 8 << 20;

/// All users of a server. A clone shares them.
#[derive(Clone)]
pub(crate) struct Users {
    by_name: Arc<BTreeMap<Arc<str>, Arc<User>>>,
    default: Arc<User>,
    bytes: usize,
}

impl Default for Users {
    fn default() -> Self {
        let default = Arc::new(User::unrestricted(DEFAULT.into()));
        let by_name = Arc::new(BTreeMap::from([(default.name.clone(), default.clone())]));
        Self { by_name, bytes: default.line_len(), default }
    }
}

impl Users {
    #[inline]
    pub(crate) fn default_user(&self) -> &Arc<User> {
        &self.default
    }

    /// Whether a client is the default user without having to log in.
    #[inline]
    pub(crate) fn are_open(&self) -> bool {
        self.default.is_enabled && self.default.takes_any_password
    }

    pub(crate) fn get(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.by_name.get(str::from_utf8(name).ok()?)
    }

    /// What has become of `user`. One who was deleted and made anew is somebody else.
    pub(crate) fn successor(&self, user: &User) -> Option<&Arc<User>> {
        self.by_name.get(&user.name).filter(|it| it.id == user.id)
    }

    /// In the order of their names.
    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<User>> {
        self.by_name.values()
    }

    /// Adds a user, or replaces the one of that name.
    pub(crate) fn insert(&mut self, user: User) -> Result<(), Fault> {
        let old = self.by_name.get(&user.name).map_or(0, |old| old.line_len());
        let bytes = self.bytes - old + user.line_len();
        if bytes > MAX_BYTES.max(self.bytes) {
            return Err(Fault::TooManyUsers);
        }
        self.put(user.into());
        Ok(())
    }

    /// Gives the default user this one password, or with `None` lets it in with any.
    pub(crate) fn require_password(&mut self, password: Option<&[u8]>) {
        self.put(self.default.with_only_password(password).into());
    }

    /// Returns whether there was such a user. The default one stays.
    pub(crate) fn remove(&mut self, name: &[u8]) -> bool {
        let user = self.get(name).filter(|it| &*it.name != DEFAULT).cloned();
        user.inspect(|user| {
            self.bytes -= user.line_len();
            Arc::make_mut(&mut self.by_name).remove(&user.name);
        })
        .is_some()
    }

    /// Has each user be the [successor](Self::successor) of its namesake in `old`.
    pub(crate) fn succeed(&mut self, old: &Self) {
        for user in self.clone().iter() {
            if let Some(namesake) = old.by_name.get(&user.name) {
                self.put(user.succeeding(namesake).into());
            }
        }
    }

    fn put(&mut self, user: Arc<User>) {
        if &*user.name == DEFAULT {
            self.default = user.clone();
        }
        self.bytes += user.line_len();
        let old = Arc::make_mut(&mut self.by_name).insert(user.name.clone(), user);
        self.bytes -= old.map_or(0, |old| old.line_len());
    }
}

/// Even the hash of a password is a secret.
impl fmt::Debug for Users {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.by_name.keys()).finish()
    }
}

/// The most passwords or selectors of a user, and the most patterns or command rules of a selector.
/// These lists are searched from the start.
const MAX_ITEMS: usize = 4096;

fn push<T>(list: &mut Vec<T>, item: T) -> Result<(), Fault> {
    if list.len() == MAX_ITEMS {
        return Err(Fault::TooManyItems);
    }
    list.push(item);
    Ok(())
}

/// Whether a byte would end a word in an ACL file, here or in Valkey.
fn is_separator(byte: u8) -> bool {
    byte.is_ascii_whitespace() || matches!(byte, 0 | 0x0b)
}
