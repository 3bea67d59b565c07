//! A client's rights, for those who act on its behalf on other cores.

use std::sync::Arc;

use crate::shared::{Rulebook, Rules};
use crate::users::User;

/// It may be used with stripes locked.
pub(crate) struct Warrant {
    rulebook: Arc<Rulebook>,
    /// As of this edition of the rules.
    user: Arc<User>,
    edition: u64,
}

impl Warrant {
    pub(crate) fn new(rulebook: Arc<Rulebook>, rules: &Rules, user: Arc<User>) -> Self {
        Self { rulebook, user, edition: rules.config.store.edition }
    }

    /// Asks about the user as it is now. One that has been deleted has no rights.
    pub(crate) fn ask<R>(&self, question: impl FnOnce(&User) -> R) -> R {
        if self.rulebook.edition() == self.edition {
            return question(&self.user);
        }
        match self.rulebook.rules().config.users.successor(&self.user) {
            Some(user) => question(user),
            None => question(&self.user.stripped()),
        }
    }
}
