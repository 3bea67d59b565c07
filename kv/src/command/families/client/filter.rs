//! The filters of `CLIENT LIST` and `CLIENT KILL`.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use rdma_kv_protocol::resp::{Version, parse_integer};

use super::list::{capabilities, flags};
use crate::command::args::{Keyword, database};
use crate::command::{Args, Error, Result, Session};
use crate::config::Class;
use crate::shared::Client;

type Test<'a> = Box<dyn Fn(&Client) -> bool + 'a>;

pub(super) struct Filter<'a> {
    tests: Vec<Test<'a>>,
    skips_caller: bool,
}

impl<'a> Filter<'a> {
    pub(super) fn address(address: &'a [u8]) -> Self {
        Self {
            tests: vec![Box::new(move |it| it.peer.address().as_bytes() == address)],
            skips_caller: false,
        }
    }

    pub(super) fn parse(args: Args<'a>, session: &Session, mut skips_caller: bool) -> Result<Self> {
        args.require_short()?;
        // A filter that is given again replaces the first, but ids add up.
        let (mut tests, mut ids) = (HashMap::new(), [HashSet::new(), HashSet::new()]);
        let mut words = args.rest(2).peekable();
        while let Some(word) = words.next() {
            let (word, value) = (Keyword::new(word), words.next().ok_or(Error::SYNTAX)?);
            let (name, wanted) =
                word.get().strip_prefix(b"not-").map_or((word.get(), true), |name| (name, false));
            let test: Test<'a> = match (name, wanted) {
                (b"skipme", true) => {
                    skips_caller = match Keyword::new(value).get() {
                        b"yes" => true,
                        b"no" => false,
                        _ => return Err(Error::SYNTAX),
                    };
                    continue;
                }
                (b"id", _) => {
                    let more =
                        std::iter::from_fn(|| words.next_if(|it| parse_integer(it).is_some()));
                    for text in [value].into_iter().chain(more) {
                        ids[usize::from(wanted)].insert(id(text)?);
                    }
                    continue;
                }
                (b"maxage", true) => {
                    let least = seconds("maxage", value)?;
                    Box::new(move |it| it.created.elapsed().as_secs() >= least)
                }
                (b"idle", true) => {
                    let least = seconds("idle", value)?;
                    Box::new(move |it| it.idle().as_secs() >= least)
                }
                (b"user", _) if session.rules.config.users.get(value).is_none() => {
                    return Err(Error::quoting("ERR No such user '", value, "'"));
                }
                _ => attribute(name, value)?,
            };
            let test: Test<'a> = Box::new(move |it| test(it) == wanted);
            tests.insert(word.get().to_vec(), test);
        }
        let [unwanted, wanted] = ids;
        let by_id: Test<'a> = Box::new(move |it| {
            !unwanted.contains(&it.id) && (wanted.is_empty() || wanted.contains(&it.id))
        });
        Ok(Self { tests: tests.into_values().chain([by_id]).collect(), skips_caller })
    }

    /// The clients that pass, oldest first.
    pub(super) fn select(&self, session: &Session, version: Version) -> Vec<Arc<Client>> {
        session.publish(version);
        let mut clients = session.server.clients.all();
        clients.retain(|it| !(self.skips_caller && it.id == session.client().id));
        clients.retain(|it| self.tests.iter().all(|test| test(it)));
        clients
    }
}

fn attribute<'a>(name: &[u8], value: &'a [u8]) -> Result<Test<'a>> {
    let equals =
        |field: fn(&Client) -> String| Box::new(move |it: &Client| field(it).as_bytes() == value);
    Ok(match name {
        b"addr" => equals(|it| it.peer.address()),
        b"laddr" => equals(|it| it.peer.local_address()),
        b"ip" => equals(|it| it.peer.ip().map(|ip| ip.to_string()).unwrap_or_default()),
        b"name" => equals(|it| it.labels.lock().name.clone()),
        b"lib-name" => equals(|it| it.labels.lock().library.clone()),
        b"lib-ver" => equals(|it| it.labels.lock().version.clone()),
        b"flags" => letters("flags", "ABEIMNOPRSTUbcdeirtux", value, flags)?,
        b"capa" => letters("capa", "r", value, capabilities)?,
        b"user" => equals(|it| it.user().to_string()),
        b"db" => {
            let index = database(value, rdma_kv_store::DATABASES)?;
            Box::new(move |it| it.status.lock().db == index)
        }
        b"type" => {
            let class = Class::named(value)
                .ok_or_else(|| Error::quoting("ERR Unknown client type '", value, "'"))?;
            Box::new(move |it| it.class() == class)
        }
        _ => return Err(Error::SYNTAX),
    })
}

/// Passes a client that `has` all of the `wanted` letters, which have to be `known` ones.
fn letters<'a>(
    what: &str,
    known: &str,
    wanted: &'a [u8],
    has: fn(&Client) -> String,
) -> Result<Test<'a>> {
    let are_all_in =
        |letters: &str| wanted.iter().all(|letter| letters.as_bytes().contains(letter));
    if !are_all_in(known) {
        let problem = format!("ERR Unknown {what} found in the provided filter: ");
        return Err(Error::quoting(&problem, wanted, ""));
    }
    Ok(Box::new(move |it| are_all_in(&has(it))))
}

fn id(text: &[u8]) -> Result<i64> {
    match parse_integer(text).ok_or(Error::SYNTAX)? {
        id @ 1.. => Ok(id),
        _ => Err(Error::Fixed("ERR client-id should be greater than 0")),
    }
}

fn seconds(name: &str, text: &[u8]) -> Result<u64> {
    match parse_integer(text) {
        Some(seconds @ 1..) => Ok(seconds.cast_unsigned()),
        Some(_) => Err(Error::text(format!("ERR {name} should be greater than 0"))),
        None => Err(Error::text(format!("ERR {name} is not an integer or out of range"))),
    }
}
