//! The filters of `CLIENT LIST` and `CLIENT KILL`.

use std::collections::HashSet;
use std::sync::Arc;

use rdma_kv_protocol::resp::{Version, parse_integer};

use super::list::flags;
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

    pub(super) fn parse(args: Args<'a>, skips_caller: bool) -> Result<Self> {
        args.require_short()?;
        let mut filter = Self { tests: Vec::new(), skips_caller };
        let mut words = args.rest(2).peekable();
        while let Some(word) = words.next() {
            let (word, value) = (Keyword::new(word), words.next().ok_or(Error::SYNTAX)?);
            let (name, wanted) =
                word.get().strip_prefix(b"not-").map_or((word.get(), true), |name| (name, false));
            let test: Test<'a> = match (name, wanted) {
                (b"skipme", true) => {
                    filter.skips_caller = match Keyword::new(value).get() {
                        b"yes" => true,
                        b"no" => false,
                        _ => return Err(Error::SYNTAX),
                    };
                    continue;
                }
                (b"id", _) => {
                    let more =
                        std::iter::from_fn(|| words.next_if(|it| parse_integer(it).is_some()));
                    let id = |text| parse_integer(text).filter(|&id| id > 0);
                    let ids: Option<HashSet<_>> = [value].into_iter().chain(more).map(id).collect();
                    let ids = ids.ok_or(Error::Fixed("ERR client-id should be greater than 0"))?;
                    Box::new(move |it| ids.contains(&it.id))
                }
                (b"maxage", true) => {
                    let least = seconds("maxage", value)?;
                    Box::new(move |it| it.created.elapsed().as_secs() >= least)
                }
                (b"idle", true) => {
                    let least = seconds("idle", value)?;
                    Box::new(move |it| it.idle().as_secs() >= least)
                }
                _ => attribute(name, value)?,
            };
            filter.tests.push(Box::new(move |it| test(it) == wanted));
        }
        Ok(filter)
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
        b"flags" => {
            Box::new(move |it| value.iter().all(|flag| flags(it).as_bytes().contains(flag)))
        }
        b"user" if value == b"default" => Box::new(|_| true),
        b"user" => return Err(Error::quoting("ERR No such user '", value, "'")),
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

fn seconds(name: &str, text: &[u8]) -> Result<u64> {
    match parse_integer(text) {
        Some(seconds @ 1..) => Ok(seconds.cast_unsigned()),
        Some(_) => Err(Error::text(format!("ERR {name} should be greater than 0"))),
        None => Err(Error::text(format!("ERR {name} is not an integer or out of range"))),
    }
}
