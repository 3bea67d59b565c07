//! `XREAD`, and the options that `XREADGROUP` shares with it.

use std::time::Duration;

use rdma_kv_store::collections::stream::{Id, Item, Log, Stream};
use rdma_kv_store::{Db, Key};

use super::ids;
use super::replies::{Streams, write_all, write_item};
use crate::buffer::Reply;
use crate::command::args::{Keyword, integer, timeout_in_millis};
use crate::command::error::Manner;
use crate::command::{Args, Call, Error, Result};

pub(super) struct ReadOptions<'a> {
    /// The most entries from each stream.
    pub(super) count: usize,
    /// The names of the group and of the consumer.
    pub(super) reader: Option<(&'a [u8], &'a [u8])>,
    /// Whether entries stay pending until they are acknowledged.
    pub(super) awaits_ack: bool,
    blocks: bool,
    timeout: Option<Duration>,
}

impl<'a> ReadOptions<'a> {
    pub(super) fn parse(args: Args<'a>) -> Result<Self> {
        let in_group = args.command.name == "xreadgroup";
        let mut options = Self {
            count: usize::MAX,
            reader: None,
            awaits_ack: true,
            blocks: false,
            timeout: None,
        };
        let mut words = args.rest(1);
        loop {
            let option = Keyword::new(words.next().ok_or(Error::SYNTAX)?);
            let left = words.len();
            let mut operand = || words.next().ok_or(Error::SYNTAX);
            match option.get() {
                b"block" => {
                    (options.blocks, options.timeout) = (true, timeout_in_millis(operand()?)?)
                }
                b"count" => options.count = count_or_all(integer(operand()?)?),
                b"group" if in_group => options.reader = Some((operand()?, operand()?)),
                b"noack" if in_group => options.awaits_ack = false,
                b"group" if left >= 2 => return Err(only_in_group("GROUP")),
                b"noack" => return Err(only_in_group("NOACK")),
                b"streams" if left % 2 == 1 => {
                    let (name, id) = (args.command.name, if in_group { '>' } else { '$' });
                    return Err(Error::text(format!(
                        "ERR Unbalanced '{name}' list of streams: for each stream key an ID or '{id}' \
                         must be specified."
                    )));
                }
                b"streams" if left > 0 => return Ok(options),
                _ => return Err(Error::SYNTAX),
            }
        }
    }

    /// Ends the reply, or blocks if it is empty.
    pub(super) fn finish(&self, streams: Streams, manner: Manner, reply: &mut Reply) -> Result {
        if streams.len == 0 && self.blocks {
            return Err(Error::block_on_streams(self.timeout, manner));
        }
        streams.finish(reply);
        Ok(())
    }
}

/// For a `COUNT` of which 0 means no limit.
pub(super) fn count_or_all(count: i64) -> usize {
    usize::try_from(count).ok().filter(|&count| count > 0).unwrap_or(usize::MAX)
}

fn only_in_group(option: &str) -> Error {
    Error::text(format!(
        "ERR The {option} option is only supported by XREADGROUP. You called XREAD instead."
    ))
}

/// Each key, with the argument that says where to read it.
pub(super) fn sources(args: Args<'_>) -> impl Iterator<Item = (Key<'_>, &[u8])> {
    args.keys().zip(args.rest(args.len() - args.hashes.len()))
}

/// The entries above `id`, unless there are none.
pub(super) fn items_after(log: &Log, id: Id) -> Option<impl Iterator<Item = Item<'_>>> {
    log.last().filter(|last| last.id > id)?;
    Some(log.range(id.next()?..=Id::MAX))
}

pub(super) fn xread(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (options, mut streams) = (ReadOptions::parse(args)?, Streams::start(reply));
    for (key, place) in sources(args) {
        let log = db.read_as::<Stream>(key)?.map(Stream::log);
        let after = resolve(place, log)?;
        if let Some(items) = log.and_then(|log| items_after(log, after)) {
            let items = items.take(options.count);
            streams.add(key.bytes, reply, |reply| write_all(items, reply, write_item))?;
        }
    }
    options.finish(streams, Manner::Follows(anchor), reply)
}

/// The ID after which to read.
fn resolve(place: &[u8], log: Option<&Log>) -> Result<Id> {
    match place {
        b"$" => Ok(last_id(log)),
        b"+" => Ok(last_id(log).previous().unwrap_or(Id::MIN)),
        b">" => Err(Error::Fixed(
            "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> \
             <consumer> option.",
        )),
        _ => ids::id(place),
    }
}

fn last_id(log: Option<&Log>) -> Id {
    log.map_or(Id::MIN, |log| log.tally().last_id)
}

/// Replaces each `$` by the ID that it stands for now. A `+` goes on meaning the newest entry.
fn anchor(db: &Db<'_>, args: Args<'_>) -> Call {
    let log = |key| db.view(key)?.collection::<Stream>().ok().map(Stream::log);
    let anchors = Vec::from_iter(args.keys().map(|key| last_id(log(key)).text()));
    let places =
        sources(args).zip(&anchors).map(|((_, it), id)| if it == b"$" { &**id } else { it });
    Call::reworded(args, args.rest(0).take(args.len() - anchors.len()).chain(places))
}
