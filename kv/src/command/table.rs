//! Finding a request's row in the table.

use std::ops::Deref;
use std::sync::LazyLock;

use rdma_kv_protocol::resp::Request;

use super::error::{MAX_QUOTED, excerpt};
use super::families::{FAMILIES, unsupported};
use super::{Command, Error, Family};

/// Several times the number of commands, so that a search rarely needs a second probe.
const SLOTS: usize = 1024;

/// Longer than any command's name.
const MAX_NAME: usize = 32;

/// A command or a subcommand, in its place in the table.
pub(crate) struct Row {
    command: &'static Command,
    pub(super) family: &'static Family,
    /// Its position in [`rows`]. Its subcommands follow it.
    pub(crate) id: usize,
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
                rows.push(Row { command, family, id: rows.len() });
            }
        }
        rows
    });
    &ROWS
}

/// An open-addressed hash table. Clients never add to it, so a weak hash is safe.
static INDEX: LazyLock<[Option<&Row>; SLOTS]> = LazyLock::new(|| {
    let mut index = [None; SLOTS];
    for command in commands() {
        let free = probes(command.name.as_bytes()).find(|&slot| index[slot].is_none());
        index[free.expect("there are more slots than commands")] = Some(command);
    }
    index
});

fn probes(name: &[u8]) -> impl Iterator<Item = usize> + use<> {
    const LOWER_CASE: u8 = 0x20;
    let mix = |hash: usize, byte: &u8| (hash * 31 + usize::from(byte | LOWER_CASE)) % SLOTS;
    let home = name.iter().take(MAX_NAME).fold(0, mix);
    (home..home + SLOTS).map(|slot| slot % SLOTS)
}

/// Every command, without subcommands.
pub(super) fn commands() -> impl Iterator<Item = &'static Row> + Clone {
    rows().iter().filter(|row| !row.name.contains('|'))
}

/// The command with this name, in any letter case.
#[inline]
pub(super) fn find(name: &[u8]) -> Option<&'static Row> {
    let index = &*INDEX;
    let mut candidates = probes(name).map_while(|slot| index[slot]);
    candidates.find(|command| name.eq_ignore_ascii_case(command.name.as_bytes()))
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
    let mut args = Vec::new();
    for arg in request.skip(1).iter() {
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
                            Count::AllBut(rest) => keys.first + keys.step + rest,
                            Count::Announced => keys.first,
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
