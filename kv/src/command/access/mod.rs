//! Holding a request against a user's rights. What the request needs follows from its row.

mod demand;
mod refusal;
mod vocabulary;

use rdma_kv_store::DbIndex;

pub(super) use self::demand::{CATEGORIES, Demand, Reach};
pub(super) use self::refusal::{Context, report};
pub(super) use self::vocabulary::Table;
pub(crate) use self::vocabulary::settle;
use super::args::database;
use super::families::sort;
use super::{Args, Flag, Row, Session};
use crate::users::{Rights, Selector, User};

/// Why a request is not allowed. Of several selectors' answers the greatest is given, which is that
/// of the one that came nearest to allowing it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Denial {
    /// Each has the position of the argument at fault. For a database that none names, that is 0.
    Database(usize),
    Command,
    Key(usize),
    Channel(usize),
    /// One of `SORT`'s.
    Pattern(usize),
}

/// Where a request would run.
#[derive(Clone, Copy)]
pub(super) struct Scope {
    pub(super) selected: DbIndex,
    /// How many databases there are.
    pub(super) databases: usize,
}

/// Whether a request may run as the session's user, in its database.
#[inline(always)]
pub(super) fn allows(args: Args<'_>, session: &Session) -> bool {
    !session.login.is_restricted() || check(session.login.user(), args, session.scope()).is_ok()
}

pub(super) fn check(user: &User, args: Args<'_>, scope: Scope) -> Result<(), Denial> {
    if user.is_unrestricted() {
        return Ok(());
    }
    let mut nearest = Denial::Database(0);
    for selector in user.selectors() {
        match check_selector(selector, args, scope) {
            Ok(()) => return Ok(()),
            Err(denial) => nearest = nearest.max(denial),
        }
    }
    Err(nearest)
}

/// A selector that allows any call of `command` on one key, if it allows the key with
/// [the row's rights](Demand::rights).
pub(super) fn clearance<'a>(command: &Row, session: &'a Session) -> Option<&'a Selector> {
    let is_cleared =
        |it: &&Selector| it.allows_database(session.db()) && it.commands(&Table).has(command.id);
    let selectors = session.login.user().selectors();
    selectors.iter().find(is_cleared).filter(|_| matches!(command.reach, Reach::Keys))
}

#[inline]
fn check_selector(selector: &Selector, args: Args<'_>, scope: Scope) -> Result<(), Denial> {
    let command = args.command;
    check_databases(selector, args, scope)?;
    let commands = selector.commands(&Table);
    if !(commands.has(command.id)
        || command.has(Flag::NoAuth)
        || args.get(1).is_some_and(|first| commands.has_with(command.id, first)))
    {
        return Err(Denial::Command);
    }
    if let Some(rights) = command.demand.rights {
        check_keys(selector, args, rights)?;
    }
    let channels = |count, allows: fn(&Selector, &[u8]) -> bool| {
        let denied = args.rest(1).take(count).position(|name| !allows(selector, name));
        denied.map(|at| Denial::Channel(1 + at))
    };
    let denial = match command.reach {
        Reach::Channel => channels(1, Selector::allows_channel),
        Reach::Channels => channels(usize::MAX, Selector::allows_channel),
        Reach::ChannelPatterns => channels(usize::MAX, Selector::allows_channel_pattern),
        // Which keys they lead to is not known until the command runs.
        Reach::Sorted if !selector.allows_every_key(Rights::READ) => {
            sort::first_pattern(args.request).map(Denial::Pattern)
        }
        _ => None,
    };
    denial.map_or(Ok(()), Err)
}

#[inline]
fn check_databases(selector: &Selector, args: Args<'_>, scope: Scope) -> Result<(), Denial> {
    // One that does not exist is for the handler to refuse.
    let is_denied = |&at: &usize| {
        database(&args[at], scope.databases).is_ok_and(|index| !selector.allows_database(index))
    };
    let denied = match args.command.reach {
        Reach::Databases(positions) => positions.iter().copied().find(is_denied),
        Reach::DatabaseOption(first) => (first + 1..args.len())
            .filter(|at| args[at - 1].eq_ignore_ascii_case(b"db"))
            .find(is_denied),
        Reach::EveryDatabase => {
            let mut all = DbIndex::all().take(scope.databases);
            all.any(|index| !selector.allows_database(index)).then_some(0)
        }
        _ => None,
    };
    let is_astray = args.command.demand.uses_selected && !selector.allows_database(scope.selected);
    denied.or(is_astray.then_some(0)).map_or(Ok(()), |at| Err(Denial::Database(at)))
}

/// `most` is all that the command could need of any of its keys.
#[inline]
fn check_keys(selector: &Selector, args: Args<'_>, most: Rights) -> Result<(), Denial> {
    let command = args.command;
    // Most requests are allowed, and those that have no other keys than their stripes' show it quickly.
    if command.demand.locks_its_keys && args.keys().all(|it| selector.allows_key(it.bytes, most)) {
        return Ok(());
    }
    let is_denied =
        |&(at, access): &(usize, _)| !selector.allows_key(&args[at], demand::rights(access));
    let denied = match command.only_key.zip(command.narrowed) {
        Some((at, access)) => Some((at, access(args.request))).filter(is_denied),
        None => command.named_keys(args.request).into_iter().find(is_denied),
    };
    denied.map_or(Ok(()), |(at, _)| Err(Denial::Key(at)))
}
