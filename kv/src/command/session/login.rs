//! Who a client has shown itself to be. The one user is `default`.

use crate::command::{Error, Result};
use crate::config::Config;

pub(in crate::command) struct Login {
    is_authenticated: bool,
}

impl Login {
    /// A client that connects while there is no password stays logged in when one is set.
    pub(in crate::command) fn new(config: &Config) -> Self {
        Self { is_authenticated: config.password.is_none() }
    }

    #[inline]
    pub(super) fn is_authenticated(&self) -> bool {
        self.is_authenticated
    }

    /// As in Valkey, a user without a password is let in with any.
    pub(in crate::command) fn attempt(
        &mut self,
        config: &Config,
        user: &[u8],
        attempt: &[u8],
    ) -> Result {
        let password = config.password.as_ref();
        if user != b"default" || password.is_some_and(|password| !password.is(attempt)) {
            return Err(Error::Fixed(
                "WRONGPASS invalid username-password pair or user is disabled.",
            ));
        }
        self.is_authenticated = true;
        Ok(())
    }
}
