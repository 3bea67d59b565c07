//! Finding a request's row in the table.

use std::ops::Deref;
use std::sync::LazyLock;

use rdma_kv_protocol::resp::Request;

use super::access::Demand;
use super::error::{MAX_QUOTED, excerpt};
use super::families::{FAMILIES, unsupported};
use super::{Command, Error, Family};

/// Several times the number of commands, so that a search rarely needs a second probe.
const SLOTS: usize = 1024;

/// A command or a subcommand, in its place in the table.
pub(crate) struct Row {
    command: &'static Command,
    pub(super) family: &'static Family,
    /// Its position in [`rows`]. Its subcommands follow it.
    pub(crate) id: usize,
    pub(super) demand: Demand,
}

impl Deref for Row {
    type Target = Command;

    fn deref(&self) -> &Command {
        self.command
    }
}

impl Row {
    pub(super) fn children(&self) -> &'static [Self] {
        &rows()[self.id + 1..][..self.subcommands.len()]
    }
}

/// Every command and subcommand.
pub(crate) fn rows() -> &'static [Row] {
    static ROWS: LazyLock<Vec<Row>> = LazyLock::new(|| {
        let mut rows = Vec::new();
        for &family in FAMILIES {
            for command in
                family.commands.iter().flat_map(|it| [it].into_iter().chain(it.subcommands))
            {
                let demand = Demand::of(command, family);
                rows.push(Row { command, family, id: rows.len(), demand });
            }
        }
        rows
    });
    &ROWS
}

/// An open-addressed hash table. Clients never add to it, so a weak hash is safe.
static INDEX: LazyLock<[Option<(Initials, &Row)>; SLOTS]> = LazyLock::new(|| {
    let mut index = [None; SLOTS];
    for command in commands() {
        let initials = Initials::of(command.name.as_bytes());
        let free = initials.probes().find(|&slot| index[slot].is_none());
        index[free.expect("there are more slots than commands")] = Some((initials, command));
    }
    index
});

/// A name's length, and its first bytes in lower case. That is all of most names.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Initials(u64);

impl Initials {
    const BYTES: usize = 7;

    #[inline]
    fn of(name: &[u8]) -> Self {
        let append = |word: u64, byte: &u8| word << 8 | u64::from(byte.to_ascii_lowercase());
        let len = name.len().min(Self::BYTES + 1) as u64;
        Self(name.iter().take(Self::BYTES).fold(0, append) << 8 | len)
    }

    fn probes(self) -> impl Iterator<Item = usize> {
        const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
        let home = (self.0.wrapping_mul(GOLDEN_RATIO) >> (u64::BITS - SLOTS.ilog2())) as usize;
        (home..home + SLOTS).map(|slot| slot % SLOTS)
    }
}

/// Every command, without subcommands.
pub(super) fn commands() -> impl Iterator<Item = &'static Row> + Clone {
    rows().iter().filter(|row| !row.name.contains('|'))
}

/// The command with this name, in any letter case.
#[inline(always)]
pub(super) fn find(name: &[u8]) -> Option<&'static Row> {
    let (index, wanted) = (&*INDEX, Initials::of(name));
    // A plain loop, since the iterator's search is not inlined.
    for slot in wanted.probes() {
        let (initials, command) = index[slot]?;
        if initials == wanted
            && (name.len() <= Initials::BYTES || name.eq_ignore_ascii_case(command.name.as_bytes()))
        {
            return Some(command);
        }
    }
    None
}

/// The command or subcommand that a request names, whatever its arity.
#[inline(always)]
pub(super) fn resolve(request: Request<'_>) -> Option<&'static Row> {
    let command = find(&request[0])?;
    if command.subcommands.is_empty() || request.len() == 1 {
        return Some(command);
    }
    command.children().iter().find(|it| request[1].eq_ignore_ascii_case(it.word().as_bytes()))
}

/// The error for a request that does not [`resolve`].
#[cold]
pub(super) fn unknown(request: Request<'_>) -> Error {
    if let Some(error) = unsupported::explain(request) {
        return error;
    }
    if let Some(container) = find(&request[0]) {
        let advice = format!("'. Try {} HELP.", container.name.to_ascii_uppercase());
        return Error::quoting("ERR unknown subcommand '", &request[1], &advice);
    }
    unknown_command(request)
}

/// The error for a command that does not exist, or no longer by this name.
pub(super) fn unknown_command(request: Request<'_>) -> Error {
    let mut args = Vec::new();
    // Those of one that has been renamed may be passwords.
    for arg in request.skip(1).iter().filter(|_| find(&request[0]).is_none()) {
        let room @ 1.. = MAX_QUOTED.saturating_sub(args.len()) else { break };
        args.extend([b"'", excerpt(arg, room), b"' "].concat());
    }
    let name = excerpt(&request[0], MAX_QUOTED);
    let parts = [b"ERR unknown command '", name, b"', with args beginning with: ", &args];
    Error::Composed(parts.concat().into())
}

#[cfg(test)]
mod tests {
    use std::ptr;

    use super::super::Run;
    use super::super::keys::Count;
    use super::*;

    #[test]
    fn only_a_whole_name_is_found() {
        for name in ["", "ge", "gett", "get\0", "\0get", "zrangeb", "zrangebyscorf", "sort\x7fro"] {
            assert!(find(name.as_bytes()).is_none(), "{name:?}");
        }
    }

    #[test]
    fn every_row_is_well_formed() {
        for parent in commands() {
            let found = find(parent.name.to_ascii_uppercase().as_bytes());
            assert!(found.is_some_and(|found| ptr::eq(found, parent)), "{}", parent.name);
            for command in parent.children().iter().chain([parent]) {
                let name = command.name;
                assert!(name.starts_with(parent.name), "{name}");
                assert!(command.flags.is_sorted() && !command.summary.is_empty(), "{name}");
                // Handlers index their arguments, trusting the arity.
                let required = match command.run {
                    Run::Keys(keys, _) | Run::Anywhere(keys, _) | Run::Exclusive(keys, _) => {
                        match keys.count {
                            Count::Exactly(count) => keys.first + count * keys.step,
                            // With a destination, it may have no other key.
                            Count::AllBut(0) if keys.destination.is_some() => keys.first,
                            Count::AllBut(rest) => keys.first + keys.step + rest,
                            Count::Announced | Count::Streams => keys.first,
                        }
                    }
                    Run::Container => 2,
                    Run::Keyspace(_) | Run::Session(_) => 1,
                };
                assert!((0..required).all(|count| !command.accepts(count)), "{name}");
            }
        }
    }
}
