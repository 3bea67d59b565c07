//! Keys with their parts of the caller's memory, and the commands that move their values.

use std::collections::HashMap;
use std::io;
use std::ops::{Range, RangeBounds};
use std::time::Duration;

use rdma_kv_runtime::fabric::{Access, Grant, Region, Remote};
use rdma_kv_runtime::internal::RegionExt;

use super::typed::millis;
use super::{Command, Connection, Error, Result, ToArg};

/// Keys whose values travel together on one connection.
pub(super) struct Shipment {
    pub(super) verb: Verb,
    pub(super) items: Vec<Item>,
    pub(super) cuts: Option<Cuts>,
}

/// How a shipment is sent to a node of a cluster. Its reply is then an array, with that of each command.
pub(super) struct Cuts {
    /// How many items each direct command takes, since the keys of one have to be in one slot.
    pub(super) runs: Vec<usize>,
    /// Whether each command follows `ASKING`.
    pub(super) is_asking: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Verb {
    /// All keys at one moment. The caller may reuse its memory as soon as it has dropped the call, so
    /// what goes through the stream goes by way of a copy.
    GetAll,
    SetAll,
    /// Each key by itself. The caller waits for the end, so the stream works on its very memory.
    GetEach,
    SetEach(SetOptions),
}

/// How [`set_batch`](super::Client::set_batch) sets each key. By default it replaces any value, and
/// the key then has no time to live.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct SetOptions {
    ttl: Option<Duration>,
    only_if_new: bool,
}

#[derive(Clone)]
pub(super) struct Item {
    pub(super) key: Vec<u8>,
    /// The value is these, one after another.
    pub(super) parts: Vec<(Region, Range<usize>)>,
}

impl SetOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Has each key that is set expire after this time.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..self }
    }

    /// Leaves alone a key that exists. Where values go directly, its value is not even moved.
    pub fn only_if_new(self) -> Self {
        Self { only_if_new: true, ..self }
    }

    fn words(self) -> impl Iterator<Item = String> {
        let lifetime = self.ttl.into_iter().flat_map(|ttl| ["PX".into(), millis(ttl).to_string()]);
        self.only_if_new.then(|| "NX".into()).into_iter().chain(lifetime)
    }
}

impl Verb {
    pub(super) fn is_get(self) -> bool {
        matches!(self, Self::GetAll | Self::GetEach)
    }

    pub(super) fn is_atomic(self) -> bool {
        matches!(self, Self::GetAll | Self::SetAll)
    }
}

impl Item {
    pub(super) fn new<'a>(
        key: impl ToArg,
        parts: impl IntoIterator<Item = (&'a Region, impl RangeBounds<usize>)>,
    ) -> Result<Self> {
        let part = |(region, range): (&Region, _)| {
            let outside = || Error::Invalid("a range must be within its region".into());
            Ok((region.clone(), within(&range, region.len()).ok_or_else(outside)?))
        };
        let parts = parts.into_iter().map(part).collect::<Result<_>>()?;
        Ok(Self { key: key.with_bytes(<[u8]>::to_vec), parts })
    }

    /// Fails unless the server may do to its memory what `verb` takes.
    pub(super) fn check(&self, verb: Verb) -> Result<()> {
        let (access, name) =
            if verb.is_get() { (Access::WRITE, "WRITE") } else { (Access::READ, "READ") };
        if !self.parts.iter().all(|(region, _)| region.access().contains(access)) {
            return Err(Error::Invalid(format!("the region needs Access::{name}")));
        }
        Ok(())
    }

    pub(super) fn len(&self) -> usize {
        self.parts.iter().map(|(_, range)| range.len()).sum()
    }

    fn copy_to(&self, mut out: &mut [u8]) {
        for (region, range) in &self.parts {
            let part;
            (part, out) = out.split_at_mut(range.len());
            region.read(range.start, part);
        }
    }
}

impl Shipment {
    pub(super) fn new(verb: Verb, items: Vec<Item>) -> Self {
        Self { verb, items, cuts: None }
    }

    pub(super) fn is_asking(&self) -> bool {
        self.cuts.as_ref().is_some_and(|cuts| cuts.is_asking)
    }

    /// The bytes of all its items.
    pub(super) fn len(&self) -> usize {
        self.items.iter().map(Item::len).sum()
    }

    /// Each region that it uses, with a range that covers all of that use.
    pub(super) fn spans(&self) -> impl Iterator<Item = (&Region, Range<usize>)> {
        let mut spans = HashMap::new();
        for (region, range) in self.items.iter().flat_map(|item| &item.parts) {
            let (_, span) = spans.entry(region.id()).or_insert((region, range.clone()));
            *span = span.start.min(range.start)..span.end.max(range.end);
        }
        spans.into_values()
    }

    /// The commands by which the server moves the values itself, unless that takes one which it lacks.
    pub(super) fn direct<'a>(
        &self,
        grant_of: impl Fn(&Region) -> &'a Grant,
        has_batches: bool,
    ) -> Option<Vec<Command>> {
        let (whole, mut rest) = ([self.items.len()], &self.items[..]);
        let runs = self.cuts.as_ref().map_or(&whole[..], |cuts| &cuts.runs);
        let command = |&len| self.command(rest.split_off(..len)?, &grant_of, has_batches);
        runs.iter().map(command).collect()
    }

    fn command<'a>(
        &self,
        items: &[Item],
        grant_of: impl Fn(&Region) -> &'a Grant,
        has_batches: bool,
    ) -> Option<Command> {
        let remotes = |item: &Item| {
            let parts = item.parts.iter();
            Vec::from_iter(
                parts.flat_map(|(region, range)| remotes(grant_of(region), range.clone())),
            )
        };
        let values = Vec::from_iter(items.iter().map(remotes));
        let options =
            if let Verb::SetEach(options) = self.verb { options } else { SetOptions::new() };
        let words = |to: &Remote| [to.addr, to.len, to.key.into()];
        let name = if self.verb.is_get() { "GETINTO" } else { "SETFROM" };

        if options == SetOptions::new() && values.iter().all(|parts| parts.len() <= 1) {
            let pairs = items.iter().zip(&values);
            return Some(pairs.fold(Command::new(name), |command, (item, parts)| {
                command.arg(&item.key).args(words(parts.first().unwrap_or(&Remote::default())))
            }));
        }
        has_batches.then(|| {
            let keys = items.iter().map(|item| &item.key);
            let command = Command::new([name, "V"].concat()).arg(values.len()).args(keys);
            let add = |command: Command, parts: &Vec<Remote>| {
                command.arg(parts.len()).args(parts.iter().flat_map(words))
            };
            values.iter().fold(command, add).args(options.words())
        })
    }

    /// Sends ordinary commands instead: one for each key, or else one for all.
    pub(super) fn send_through(&self, connection: &mut Connection) -> io::Result<()> {
        if self.spans().any(|(region, _)| region.is_dma_buf()) {
            let cause = "a dma-buf cannot be copied: it takes an rdma-kv server over RDMA, and a lasting grant";
            return Err(io::Error::new(io::ErrorKind::Unsupported, cause));
        }
        let (items, is_asking) = (self.items.iter(), self.is_asking());
        connection.send_asking(is_asking && self.verb.is_atomic());
        match self.verb {
            Verb::GetAll => connection.send(Command::new("MGET").args(items.map(|item| &item.key))),
            Verb::SetAll => connection.send(items.fold(Command::new("MSET"), |command, item| {
                command.arg(&item.key).arg_with(item.len(), |value| item.copy_to(value))
            })),
            Verb::GetEach => items.for_each(|item| {
                connection.send_asking(is_asking);
                connection.send(Command::new("GET").arg(&item.key));
            }),
            Verb::SetEach(options) => items.for_each(|item| {
                connection.send_asking(is_asking);
                let value = item.parts.iter().map(|(region, range)| region.view(range.clone()));
                connection.send_set(&item.key, (item.len(), value), options.words().collect());
            }),
        }
        Ok(())
    }
}

/// What the server needs to know to reach `range`, which may take more than one key.
fn remotes(grant: &Grant, mut range: Range<usize>) -> impl Iterator<Item = Remote> {
    std::iter::from_fn(move || {
        let part = grant.part(range.clone()).filter(|part| part.len > 0)?;
        range.start += part.len as usize;
        Some(part)
    })
}

fn within(range: &impl RangeBounds<usize>, len: usize) -> Option<Range<usize>> {
    let bounds = [range.start_bound(), range.end_bound()].map(|bound| bound.map(|&at| at as u64));
    let part = Remote { len: len as u64, ..Remote::default() }.slice((bounds[0], bounds[1]))?;
    Some(part.addr as usize..(part.addr + part.len) as usize)
}
