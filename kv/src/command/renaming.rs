//! `rename-command`. A request that uses a new name runs as a copy with the command's own, so that
//! replicas, logs and users' rules never meet a new name.

use std::io;

use rdma_kv_protocol::resp::Request;

use super::families::unsupported;
use super::{Call, Result, Row, rows, table};
use crate::config::{Config, Rename};
use crate::shared::Renames;

/// Follows the `rename-command` lines in their order. No error quotes a name, which may be a secret.
pub(crate) fn resolve_renames(config: &Config) -> io::Result<Renames> {
    let mut renames = Renames::default();
    // What the commands that we lack are called by now.
    let mut absent = Vec::new();
    for Rename { from, to, place } in &config.renames {
        let invalid = |why| io::Error::new(io::ErrorKind::InvalidInput, format!("{place}: {why}"));
        let Some(command) = find(&renames, from.as_bytes()) else {
            if unsupported::has(from) || absent.contains(&from) {
                absent.push(to);
                continue;
            }
            return Err(invalid("there is no such command"));
        };
        renames.aliases.retain(|(name, _)| name != from);
        if let Err(at) = renames.hidden.binary_search(&command.id) {
            let ids = command.id..=command.id + command.subcommands.len();
            renames.hidden.splice(at..at, ids);
        }
        if find(&renames, to.as_bytes()).is_some() {
            return Err(invalid("another command has the new name"));
        }
        renames.aliases.extend((!to.is_empty()).then(|| (to.clone(), command.id)));
    }
    Ok(renames)
}

/// The command that answers to this name.
pub(super) fn find(renames: &Renames, name: &[u8]) -> Option<&'static Row> {
    let renamed = renames.named(name).map(|id| &rows()[id]);
    renamed.or_else(|| table::find(name).filter(|row| !renames.hides(row.id)))
}

/// A request that Valkey has passed on under a new name, in a file or as a primary, with its own.
#[cold]
pub(super) fn restore(renames: &Renames, request: Request<'_>) -> Result<Call> {
    let named = renames.named(&request[0]).ok_or_else(|| table::unknown(request))?;
    Call::resolved(request.iter(), Some(&rows()[named]))
}
