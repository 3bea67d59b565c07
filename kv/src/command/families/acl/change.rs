//! Changing users, and the ACL file.

use std::collections::{HashMap, HashSet};

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use parking_lot::Mutex;
use rdma_kv_protocol::resp::Value;
use rdma_kv_runtime::spawn_blocking;
use tracing::{info, warn};

use crate::buffer::Reply;
use crate::command::access::Table;
use crate::command::{Args, Error, Result, Session, Unit};
use crate::config::Config;
use crate::users::{BadRule, DEFAULT, Fault, User};

const NO_FILE: Error = Error::Fixed(
    "ERR This instance is not configured to use an ACL file. Set aclfile, or keep the users in the \
     configuration file with CONFIG REWRITE.",
);

pub(super) fn setuser(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    amend(session, Some(&[&args[2]]), |config| config.amend_user(&args[2], args.rest(3), &Table))
        .map_err(refused)?;
    reply.ok();
    Ok(())
}

fn refused(BadRule { fault, rule }: BadRule) -> Error {
    let Some((number, text)) = rule else { return Error::text(format!("ERR {fault}")) };
    let text = text.unwrap_or_else(|| format!("(rule {number}, not shown)").into());
    match fault {
        Fault::Unclosed => Error::quoting(&format!("ERR {fault} starting at '"), &text, "'."),
        _ => Error::quoting("ERR Error in ACL SETUSER modifier '", &text, &format!("': {fault}")),
    }
}

pub(super) fn deluser(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let names = Vec::from_iter(args.rest(2));
    if names.contains(&DEFAULT.as_bytes()) {
        return Err(Error::Fixed("ERR The 'default' user cannot be removed"));
    }
    let remove = |config: &mut Config| names.iter().filter(|it| config.users.remove(it)).count();
    reply.count(amend(session, Some(&names), remove));
    Ok(())
}

pub(super) fn load<'a>(
    unit: &'a mut Unit<'_>,
    _: Args<'a>,
    reply: &'a mut Reply,
) -> LocalBoxFuture<'a, Result> {
    async move {
        let rules = unit.session.server.rulebook.rules();
        rules.config.acl_file.as_ref().ok_or(NO_FILE)?;
        let read = spawn_blocking(move || rules.config.read_users(&Table)).await;
        let users = (read.map_err(|error| error.to_string()))
            .and_then(|read| read.map_err(|error| error.to_string()))
            .map_err(|error| Error::text(format!("ERR {error}. No user has been changed.")))?;
        info!("loaded {} users from the ACL file", users.iter().len());
        amend(unit.session, None, |config| config.adopt(users));
        unit.session.server.rulebook.rules().config.warn_if_password_is_overridden();
        reply.ok();
        Ok(())
    }
    .boxed_local()
}

pub(super) fn save(session: &mut Session, _: Args<'_>, _: &mut Reply) -> Result {
    /// Held from reading the users to replacing the file, so that the newest end up in it.
    static TURN: Mutex<()> = Mutex::new(());

    session.rules.config.acl_file.as_ref().ok_or(NO_FILE)?;
    let server = session.server.clone();
    let job = spawn_blocking(move || {
        let _turn = TURN.lock();
        server.rulebook.rules().config.write_users()
    });
    session.defer(async move {
        let outcome = async { job.await? }.await;
        outcome.inspect_err(|error| warn!("cannot save the ACL file: {error}")).map_err(
            |error| Error::text(format!("ERR There was an error trying to save the ACLs: {error}")),
        )?;
        Ok(Value::Simple("OK".into()))
    });
    Ok(())
}

/// Changes the users with these `names`, or any, while the gate is closed. From here on no command
/// runs by their old rights, and the reply waits until their connections have given up what they
/// held by those.
fn amend<R>(
    session: &mut Session,
    names: Option<&[&[u8]]>,
    change: impl FnOnce(&mut Config) -> R,
) -> R {
    let server = session.server.clone();
    let old = server.rulebook.rules().config.users.clone();
    let outcome = server.rulebook.amend(|rules| change(&mut rules.config));
    session.refresh();

    let config = &session.rules.config;
    let candidates = match names {
        Some(names) => Vec::from_iter(names.iter().filter_map(|name| old.get(name))),
        None => old.iter().collect(),
    };
    let has_changed =
        |old: &User| config.users.successor(old).is_none_or(|it| !it.has_rights_of(old));
    let changed = candidates.into_iter().filter(|it| has_changed(it));
    let changed = HashMap::<_, _>::from_iter(changed.map(|it| (&*it.name, it.id)));
    if !changed.is_empty() {
        server.store.end_leases(&HashSet::from_iter(changed.values().copied()));
        for client in server.clients.all() {
            if changed.contains_key(&*client.user()) {
                let uptake = client.uptake.of(config.store.edition);
                session.flow.awaited.extend(uptake.map(|it| it.map(drop).boxed_local()));
            }
        }
    }
    outcome
}
