//! `SORT` and `SORT_RO`. Strings compare by their bytes, as in Valkey's `C` locale.

mod options;
mod pattern;

use std::cmp::Ordering;
use std::ops::Range;

use rdma_kv_store::collections::{End, List, Order, Set, SortedSet};
use rdma_kv_store::{Collection, Db, Entry, Key, WrongType};

use self::options::Options;
pub(in crate::command) use self::options::{destination, first_pattern, require_one_slot};
use self::pattern::Reader;
use super::sorted_set::score;
use crate::buffer::Reply;
use crate::command::Flag::{Dangerous, DenyOom, ReadOnly, Write};
use crate::command::effects::record_result;
use crate::command::keys::READ;
use crate::command::{Args, Command, Error, Family, Keys, Reach, Result, Run};

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "generic", category: None, commands: &[
    Command::new("sort", -2, &[Write, DenyOom, Dangerous], Run::Anywhere(Keys::one(READ), sort))
        .categories(CATEGORIES).reaching(Reach::Sorted)
        .summary("Reads or stores the elements of a list, set or sorted set, in numeric or byte order."),
    Command::new("sort_ro", -2, &[ReadOnly, Dangerous], Run::Anywhere(Keys::one(READ), sort_ro))
        .categories(CATEGORIES).reaching(Reach::Sorted)
        .summary("SORT without STORE."),
]};

const CATEGORIES: &[&str] = &["set", "sortedset", "list"];

/// How much larger than its source a stored list may be. With `GET`, a short request can ask for
/// any size.
const MAX_GROWTH: usize = 1 << 30;

fn sort(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    run(&Options::parse(args, true)?, db, args.key(), reply)
}

fn sort_ro(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    run(&Options::parse(args, false)?, db, args.key(), reply)
}

fn run(options: &Options<'_>, db: &mut Db<'_>, key: Key<'_>, reply: &mut Reply) -> Result {
    let entry = db.read(key);
    let max_size = entry.map_or(0, Entry::size) + MAX_GROWTH;
    let (source, mut reader) = (Source::of(entry)?, Reader::default());
    let elements = select(&source, options, db, &mut reader)?;
    let len = elements.len().saturating_mul(options.gets.len());
    let cells = elements.into_iter().flat_map(|it| options.gets.iter().map(move |get| (get, it)));

    let Some(destination) = options.destination else {
        reply.check_room_for(len.saturating_mul(b"_\r\n".len()))?;
        reply.array(len);
        for (pattern, element) in cells {
            reply.optional(reader.read(db, pattern, element)?);
            reply.check_size()?;
        }
        return Ok(());
    };
    let (mut list, limits) = (List::default(), &db.tuning.limits);
    for (pattern, element) in cells {
        list.push(End::Right, reader.read(db, pattern, element)?.unwrap_or_default(), limits);
        if list.heap_size() > max_size {
            return Err(Error::Fixed("ERR the result would outgrow its source by more than 1 GiB"));
        }
    }
    // If the list replaces it, the store should be its last holder, and free it in the background.
    drop(source);
    reply.count(len);
    db.store(Key::new(destination), list, "sortstore");
    // Valkey breaks ties in another way, and compares by its locale.
    record_result(db, Key::new(destination));
    Ok(())
}

/// A cheap clone of the key's value, which can be held while other keys are looked up.
enum Source {
    List(List),
    Set(Set),
    SortedSet(SortedSet),
}

impl Source {
    fn of(entry: Option<&Entry>) -> Result<Self> {
        let Some(entry) = entry else { return Ok(Self::List(List::default())) };
        Ok(entry
            .collection()
            .cloned()
            .map(Self::List)
            .or_else(|WrongType| entry.collection().cloned().map(Self::Set))
            .or_else(|WrongType| entry.collection().cloned().map(Self::SortedSet))?)
    }

    fn len(&self) -> usize {
        match self {
            Self::List(list) => list.len(),
            Self::Set(set) => set.len(),
            Self::SortedSet(set) => set.len(),
        }
    }

    /// Part of its elements in its own order, which for a set has no direction.
    fn part(&self, window: Range<usize>, order: Order) -> Vec<&[u8]> {
        let ranks = order.ranks(window.clone(), self.len());
        match self {
            Self::Set(set) => set.iter().take(window.end).skip(window.start).collect(),
            Self::SortedSet(set) => set.range(ranks, order).map(|(member, _)| member).collect(),
            Self::List(list) => {
                let mut elements = Vec::from_iter(list.range(ranks));
                if order == Order::Descending {
                    elements.reverse();
                }
                elements
            }
        }
    }
}

/// The elements that the client asks for, in order.
fn select<'a>(
    source: &'a Source,
    options: &Options<'_>,
    db: &mut Db<'_>,
    reader: &mut Reader,
) -> Result<Vec<&'a [u8]>> {
    let window = options.window(source.len());
    // A set's own order differs between servers, and what is stored or scripted must not.
    let needs_order =
        matches!(source, Source::Set(_)) && (options.destination.is_some() || db.is_scripted);
    if options.by.is_none() && !needs_order {
        return Ok(source.part(window, options.order));
    }
    let directed = |ordering: Ordering| match options.order {
        Order::Ascending => ordering,
        Order::Descending => ordering.reverse(),
    };
    let mut elements = source.part(0..source.len(), Order::Ascending);
    let Some(by) = &options.by else {
        return Ok(sorted(elements, window, |a, b| directed(a.cmp(b))).collect());
    };

    if !options.alpha {
        let weigh = |element| {
            let weight = reader.read(db, by, element)?.map_or(Some(0.0), score::parse);
            let error = Error::Fixed("ERR One or more scores can't be converted into double");
            Ok((element, weight.ok_or(error)?))
        };
        let weighed = elements.into_iter().map(weigh).collect::<Result<_>>()?;
        let compare = |a: &_, b: &_| directed(SortedSet::compare(*a, *b));
        return Ok(sorted(weighed, window, compare).map(|(element, _)| element).collect());
    }

    if needs_order {
        elements.sort_unstable();
    }
    // Reading counts as a use of each key. Viewing lets their values be held side by side.
    elements.iter().try_for_each(|element| reader.read(db, by, element).map(drop))?;
    let weights = elements.iter().map(|element| reader.view(db, by, element));
    let compare = |a: &(usize, Option<&[u8]>), b: &(usize, Option<&[u8]>)| {
        directed(a.1.cmp(&b.1)).then(a.0.cmp(&b.0))
    };
    Ok(sorted(weights.enumerate().collect(), window, compare).map(|(at, _)| elements[at]).collect())
}

/// The items that would be in `window` if all were sorted.
fn sorted<T>(
    mut items: Vec<T>,
    window: Range<usize>,
    compare: impl Fn(&T, &T) -> Ordering,
) -> impl Iterator<Item = T> {
    if window.end < items.len() {
        items.select_nth_unstable_by(window.end, &compare);
        items.truncate(window.end);
    }
    items.sort_unstable_by(compare);
    items.into_iter().skip(window.start)
}
