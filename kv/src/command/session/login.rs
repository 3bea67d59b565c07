//! Who a client is, and what becomes of it when that user changes.

use std::sync::Arc;

use super::Session;
use crate::command::access::{self, Scope};
use crate::command::{Call, routing, table};
use crate::shared::{Reason, Topic, Warrant};
use crate::users::{User, Users};

pub(in crate::command) struct Login {
    /// As the session's rules have it.
    user: Arc<User>,
    /// Copies of what every command asks of `user`, whose cache line other cores write to.
    id: u64,
    is_restricted: bool,
    is_authenticated: bool,
    /// Whether the connection is ending, for want of a user or of rights.
    is_expelled: bool,
}

impl Login {
    /// A client that connects while there is no password stays logged in when one is set.
    pub(super) fn new(users: &Users) -> Self {
        Self::of(users.default_user().clone(), users.are_open())
    }

    fn of(user: Arc<User>, is_authenticated: bool) -> Self {
        let (id, is_restricted) = (user.id, !user.is_unrestricted());
        Self { id, is_restricted, user, is_authenticated, is_expelled: false }
    }

    #[inline]
    pub(in crate::command) fn user(&self) -> &Arc<User> {
        &self.user
    }

    #[inline]
    pub(in crate::command) fn id(&self) -> u64 {
        self.id
    }

    /// Whether there is anything that its user may not do.
    #[inline]
    pub(in crate::command) fn is_restricted(&self) -> bool {
        self.is_restricted
    }

    #[inline]
    pub(super) fn is_authenticated(&self) -> bool {
        self.is_authenticated
    }
}

impl Session {
    /// Returns whether the client now is the user `name`. With no `password`, it has to have proved
    /// that in another way: with a certificate. A failure is logged, and changes nothing.
    pub(in crate::command) fn log_in(&mut self, name: &[u8], password: Option<&[u8]>) -> bool {
        let users = &self.rules.config.users;
        let user = users.get(name);
        // An unknown name takes as long as a wrong password.
        let checked = user.unwrap_or(users.default_user());
        let is_proved =
            password.is_none_or(|it| checked.has_password(it) || checked.takes_any_password);
        if let Some(user) = user.filter(|user| is_proved && user.is_enabled) {
            self.assume(Login::of(user.clone(), true));
            return true;
        }
        let is_swapped =
            password.and_then(|it| users.get(it)).is_some_and(|it| it.has_password(name));
        let name = if is_swapped && user.is_none() { b"(redacted)" } else { name };
        let reason = if password.is_some() { Reason::Password } else { Reason::Certificate };
        let context = if self.flow.is_nested { "multi" } else { "toplevel" };
        access::report(reason, context, b"AUTH", name, self);
        false
    }

    /// Makes a new client the first enabled user that its certificate names, if it names any.
    pub(crate) fn log_in_by_certificate(&mut self) {
        let (client, users) = (self.client().clone(), &self.rules.config.users);
        let names = client.peer.certified_users();
        let is_user = |name: &&String| users.get(name.as_bytes()).is_some_and(|it| it.is_enabled);
        if let Some(name) = names.iter().find(is_user).or(names.first()) {
            self.log_in(name.as_bytes(), None);
        }
    }

    /// Where its next command would run.
    #[inline]
    pub(in crate::command) fn scope(&self) -> Scope {
        Scope { selected: self.choices.db, databases: self.rules.config.store.databases }
    }

    pub(in crate::command) fn warrant(&self) -> Warrant {
        Warrant::new(self.server.rulebook.clone(), &self.rules, self.login.user.clone())
    }

    /// Becomes another user, or the same one with other rights.
    pub(super) fn assume(&mut self, login: Login) {
        if self.login.is_expelled {
            return;
        }
        let old = std::mem::replace(&mut self.login, login).user;
        self.client().labels.lock().user = Some(self.login.user.name.clone());
        let has_changed = !self.login.user.has_rights_of(&old);
        if let Some(caching) = &self.caching {
            caching.renew(self.warrant(), has_changed);
        }
        if has_changed {
            self.review();
        }
    }

    /// Takes up the rules in force. Whoever has changed its user is waiting for that.
    #[cold]
    #[inline(never)]
    pub(super) fn take_up_rules(&mut self) {
        self.rules = self.server.rulebook.rules();
        match self.rules.config.users.successor(&self.login.user) {
            Some(user) if Arc::ptr_eq(user, &self.login.user) && self.caching.is_none() => {}
            Some(user) => self.assume(Login::of(user.clone(), self.login.is_authenticated)),
            None => self.expel(),
        }
        if let Some(routes) = &self.rules.routes {
            self.subscriptions.end_shards(|channel| {
                let slot = routing::slot(channel);
                !routes.shard_slots().contains(slot) && routes.transfer(slot).is_none()
            });
        }
        // Otherwise they wait until it has left, and its grants with it.
        if !self.login.is_expelled || self.client().is_dismissed() {
            self.client().uptake.reach(Some(self.rules.config.store.edition));
        }
    }

    /// Ends the connection if it is doing anything that its user could not start now.
    pub(super) fn review(&mut self) {
        if !self.login.is_restricted {
            return;
        }
        let may = |words: &[&[u8]]| {
            let call = Call::resolved(words.iter().copied(), table::find(words[0]));
            call.is_ok_and(|call| access::allows(call.args(), self))
        };
        let may_listen = |(topic, command): (Topic, &[u8])| {
            self.subscriptions.names(topic).iter().all(|name| may(&[command, name]))
        };
        let topics: [(_, &[u8]); _] = [
            (Topic::Channel, b"subscribe"),
            (Topic::Pattern, b"psubscribe"),
            (Topic::Shard, b"ssubscribe"),
        ];
        let is_in_order = topics.into_iter().all(may_listen)
            && (self.monitoring.is_none() || may(&[b"monitor"]))
            && (self.caching.is_none() || may(&[b"client", b"tracking", b"on"]))
            && (self.replication.replica.is_none()
                || may(&[b"psync", b"?", b"-1"])
                || may(&[b"sync"]));
        if !is_in_order {
            self.expel();
        }
    }

    fn expel(&mut self) {
        if self.login.is_expelled {
            return;
        }
        self.login =
            Login { is_expelled: true, ..Login::of(self.login.user.stripped().into(), true) };
        self.subscriptions.clear();
        (self.caching, self.monitoring) = (None, None);
        // One that has done this to itself is still told that it has worked.
        if self.flow.holds_gate { self.client().dismiss() } else { self.client().kill() }
    }
}
