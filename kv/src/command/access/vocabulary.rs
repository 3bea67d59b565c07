//! What the names in users' rules mean.

use std::io;

use super::CATEGORIES;
use crate::command::families::unsupported;
use crate::command::{Row, rows, table};
use crate::config::Config;
use crate::users::{Fault, Subject, Vocabulary};

/// The table of commands. Rules use their own names, whatever `rename-command` says.
pub(in crate::command) struct Table;

impl Vocabulary for Table {
    fn len(&self) -> usize {
        rows().len()
    }

    fn look_up<'a>(&self, name: &'a str, allows: bool) -> Result<Subject<'a>, Fault> {
        let with_children = |row: &Row| row.id..=row.id + row.subcommands.len();
        if let Some(category) = name.strip_prefix('@') {
            if !CATEGORIES.contains(&category) {
                return Err(Fault::UnknownCommand);
            }
            let members =
                rows().iter().filter(|row| row.demand.categories().any(|it| it == category));
            return Ok(Subject::Commands(members.flat_map(with_children).collect()));
        }
        if let Some(row) = named(name) {
            return Ok(Subject::Commands(with_children(row).collect()));
        }
        // So that the users of a Valkey server move over.
        if unsupported::has(name) {
            return Ok(Subject::Commands(Vec::new()));
        }
        let (name, argument) =
            name.rsplit_once('|').filter(|_| allows).ok_or(Fault::UnknownCommand)?;
        match named(name).ok_or(Fault::UnknownCommand)? {
            row if row.name.contains('|') => Err(Fault::ArgumentOfSubcommand),
            _ if argument.is_empty() => Err(Fault::Syntax),
            row if row.subcommands.is_empty() => Ok(Subject::Argument(row.id, argument)),
            _ => Err(Fault::UnknownCommand),
        }
    }
}

fn named(name: &str) -> Option<&'static Row> {
    let command = table::find(name.split('|').next()?.as_bytes())?;
    [command].into_iter().chain(command.children()).find(|row| row.name == name)
}

/// Before a server starts: reads the ACL file, or checks the names in `user` lines. It blocks.
pub(crate) fn settle(config: &mut Config) -> io::Result<()> {
    let invalid = |reason: String| io::Error::new(io::ErrorKind::InvalidInput, reason);
    if config.acl_file.is_some() {
        config.adopt(config.read_users(&Table).map_err(|error| invalid(error.to_string()))?);
    }
    for user in config.users.iter() {
        user.check(&Table)
            .map_err(|(rule, fault)| invalid(format!("user {}: {rule:?}: {fault}", user.name)))?;
    }
    config.warn_if_password_is_overridden();
    Ok(())
}
