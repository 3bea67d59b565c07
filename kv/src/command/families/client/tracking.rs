//! `CLIENT TRACKING` and its kin, for clients that cache keys.

use std::borrow::Borrow;
use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use crate::buffer::Reply;
use crate::command::args::{Keyword, integer};
use crate::command::error::{MAX_QUOTED, excerpt};
use crate::command::session::{Caching, Mode};
use crate::command::{Args, Error, Result, Session};
use crate::shared::Client;

/// The most prefixes that one client may follow, and the longest.
const MAX_PREFIXES: usize = 16 << 10;
const MAX_PREFIX: usize = 1 << 10;

#[derive(Default)]
struct Options<'a> {
    redirect: Option<Arc<Client>>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
}

impl<'a> Options<'a> {
    fn parse(args: Args<'a>, session: &Session) -> Result<Self> {
        let (mut options, mut words) = (Self::default(), args.rest(3));
        while let Some(word) = words.next() {
            match Keyword::new(word).get() {
                b"bcast" => options.broadcast = true,
                b"optin" => options.opt_in = true,
                b"optout" => options.opt_out = true,
                b"noloop" => options.no_loop = true,
                b"prefix" => options.prefixes.push(words.next().ok_or(Error::SYNTAX)?),
                b"redirect" => {
                    let id = words.next().ok_or(Error::SYNTAX)?;
                    if options.redirect.is_some() {
                        return Err(Error::Fixed(
                            "ERR A client can only redirect to a single other client",
                        ));
                    }
                    let missing =
                        Error::Fixed("ERR The client ID you want redirect to does not exist");
                    options.redirect =
                        Some(session.server.clients.get(integer(id)?).ok_or(missing)?);
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    /// The mode that they ask for, if a client that is in `present` may have it.
    fn mode(&self, present: Option<Mode>) -> Result<Mode> {
        let switch = |what| {
            Err(Error::text(format!(
                "ERR You can't switch {what} before disabling tracking for this client, and then \
                 re-enabling it with a different mode."
            )))
        };
        let refuse = |reason| Err(Error::Fixed(reason));
        match (self.broadcast, self.opt_in, self.opt_out) {
            (false, ..) if !self.prefixes.is_empty() => {
                refuse("ERR PREFIX option requires BCAST mode to be enabled")
            }
            _ if present.is_some_and(|it| (it == Mode::Broadcast) != self.broadcast) => {
                switch("BCAST mode on/off")
            }
            (true, false, false) => Ok(Mode::Broadcast),
            (true, ..) => refuse("ERR OPTIN and OPTOUT are not compatible with BCAST"),
            (_, true, true) => refuse("ERR You can't specify both OPTIN mode and OPTOUT mode"),
            (_, true, _) if present != Some(Mode::OptOut) => Ok(Mode::OptIn),
            (_, _, true) if present != Some(Mode::OptIn) => Ok(Mode::OptOut),
            (_, false, false) => Ok(Mode::Reads),
            _ => switch("OPTIN/OPTOUT mode"),
        }
    }
}

pub(super) fn switch(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let options = Options::parse(args, session)?;
    if super::switch(&args[2])? {
        turn_on(session, options)?;
    } else {
        session.caching = None;
    }
    reply.ok();
    Ok(())
}

fn turn_on(session: &mut Session, mut options: Options<'_>) -> Result {
    let present = session.caching.as_deref();
    let mode = options.mode(present.map(|it| it.mode))?;
    check_prefixes(&options.prefixes, present.map_or(&BTreeSet::new(), Caching::prefixes))?;
    if mode == Mode::Broadcast && options.prefixes.is_empty() {
        options.prefixes.push(b"");
    }
    let caching = session.caching.take().unwrap_or_else(|| Caching::start(session, mode).into());
    let caching = session.caching.insert(caching);
    caching.mode = mode;
    caching.tracker.configure(options.redirect, options.no_loop);
    options.prefixes.iter().for_each(|prefix| caching.follow(prefix));
    Ok(())
}

fn check_prefixes(new: &[&[u8]], followed: &BTreeSet<Arc<[u8]>>) -> Result {
    if new.len() + followed.len() > MAX_PREFIXES || new.iter().any(|it| it.len() > MAX_PREFIX) {
        return Err(Error::text(format!(
            "ERR a client may follow {MAX_PREFIXES} prefixes, of up to {MAX_PREFIX} bytes each"
        )));
    }
    let overlap = |one: &[u8], which, other: &[u8]| {
        let [one, other] = [one, other].map(|it| String::from_utf8_lossy(excerpt(it, MAX_QUOTED)));
        Err(Error::text(format!(
            "ERR Prefix '{one}' overlaps with {which} prefix '{other}'. Prefixes for a single client \
             must not overlap."
        )))
    };
    let mut seen = BTreeSet::new();
    for &prefix in new {
        if let Some(other) = overlapping(followed, prefix) {
            return overlap(prefix, "an existing", other);
        } else if let Some(other) = overlapping(&seen, prefix) {
            return overlap(other, "another provided", prefix);
        }
        seen.insert(prefix);
    }
    Ok(())
}

/// Among prefixes that do not overlap each other, only a neighbour can overlap a new one.
fn overlapping<'a>(all: &'a BTreeSet<impl Borrow<[u8]> + Ord>, new: &[u8]) -> Option<&'a [u8]> {
    let before = all.range::<[u8], _>((Unbounded, Excluded(new))).next_back();
    let after = all.range::<[u8], _>((Included(new), Unbounded)).next();
    let mut neighbours = before.into_iter().chain(after).map(Borrow::borrow);
    neighbours.find(|it: &&[u8]| it.starts_with(new) || new.starts_with(it))
}

pub(super) fn caching(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let caching = session.caching.as_mut().ok_or(Error::Fixed(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or \
         OPTOUT mode enabled",
    ))?;
    let (needed, answer, mode) = match Keyword::new(&args[2]).get() {
        b"yes" => (Mode::OptIn, "YES", "OPTIN"),
        b"no" => (Mode::OptOut, "NO", "OPTOUT"),
        _ => return Err(Error::SYNTAX),
    };
    if caching.mode != needed {
        return Err(Error::text(format!(
            "ERR CLIENT CACHING {answer} is only valid when tracking is enabled in {mode} mode."
        )));
    }
    caching.is_exception = true;
    reply.ok();
    Ok(())
}

pub(super) fn redirect(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.integer(session.caching.as_ref().map_or(-1, |it| it.tracker.redirect()));
    Ok(())
}

pub(super) fn describe(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let flags = session.caching.as_deref().map_or(vec!["off"], |it| {
        let flags = [
            ("on", true),
            ("bcast", it.mode == Mode::Broadcast),
            ("optin", it.mode == Mode::OptIn),
            ("caching-yes", it.mode == Mode::OptIn && it.is_exception),
            ("optout", it.mode == Mode::OptOut),
            ("caching-no", it.mode == Mode::OptOut && it.is_exception),
            ("noloop", it.tracker.ignores_own_writes()),
            ("broken_redirect", it.tracker.is_broken()),
        ];
        flags.into_iter().filter_map(|(name, is_set)| is_set.then_some(name)).collect()
    });
    reply.map(3);
    reply.field("flags").set(flags.len());
    flags.into_iter().for_each(|flag| reply.text(flag));
    redirect(session, args, reply.field("redirect"))?;
    let prefixes = Vec::from_iter(session.caching.iter().flat_map(|it| it.prefixes()));
    reply.field("prefixes").array(prefixes.len());
    prefixes.into_iter().for_each(|prefix| reply.bulk(prefix));
    Ok(())
}
