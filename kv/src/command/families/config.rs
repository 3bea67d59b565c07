//! `CONFIG`.

use std::ptr;

use parking_lot::Mutex;
use rdma_kv_protocol::resp::Value;
use rdma_kv_runtime::{spawn_blocking, yield_now};
use tracing::{info, warn};

use super::introspection::help;
use crate::buffer::Reply;
use crate::command::Flag::{self, Admin, Alone, Loading, NoScript, Stale};
use crate::command::admission::is_among;
use crate::command::{Args, Command, Error, Family, Result, Run, Session};
use crate::config::settings::{Access, Assignment, Refused, Setting};
use crate::glob;
use crate::shared::Shared;

pub(super) static FAMILY: Family = Family {
    group: "server",
    category: None,
    commands: &[Command::new("config", -2, &[], Run::Container)
        .summary("Works on the server's settings.")
        .subcommands(&[
            Command::new("config|get", -3, ADMIN, Run::Session(get))
                .summary("Reads the settings whose names match any of the patterns."),
            Command::new(
                "config|set",
                -4,
                &[Admin, NoScript, Loading, Stale, Alone],
                Run::Session(set),
            )
            .summary("Changes settings: all of those given, or none."),
            Command::new("config|rewrite", 2, ADMIN, Run::Session(rewrite))
                .summary("Writes the settings to the configuration file."),
            Command::new("config|resetstat", 2, ADMIN, Run::Session(resetstat))
                .summary("Zeroes the counters of INFO."),
            help("config|help"),
        ])],
};

const ADMIN: &[Flag] = &[Admin, NoScript, Loading, Stale];

fn get(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    args.require_short()?;
    let mut found = Vec::<(&[u8], &Setting)>::new();
    for pattern in args.rest(2) {
        let lower_case = pattern.to_ascii_lowercase();
        for setting in Setting::all() {
            for name in setting.names().map(str::as_bytes) {
                let is_new = || !found.iter().any(|(seen, _)| seen.eq_ignore_ascii_case(name));
                if glob::matches(&lower_case, name) && is_new() {
                    // A name that was spelt out comes back as it was spelt.
                    found.push((if lower_case == name { pattern } else { name }, setting));
                }
            }
        }
    }
    found.sort_unstable_by_key(|&(name, _)| name);
    let config = &session.server.rulebook.rules().config;
    reply.map(found.len());
    for (name, setting) in found {
        reply.bulk(name);
        reply.text(&(setting.get)(config));
    }
    Ok(())
}

fn set(session: &mut Session, args: Args<'_>, _: &mut Reply) -> Result {
    args.require_short()?;
    let assignments = assignments(args, session)?;
    require_log_to_allow(&assignments, session)?;
    let Some(listening) = assignments.iter().find(|it| it.setting.access == Access::Rebind) else {
        let server = session.server.clone();
        server.rulebook.configure(&assignments).map_err(refused)?;
        session.defer(async move {
            // A small cut in `maxmemory` has its effect before the reply. The rest is the background's.
            let _ = server.store.make_room(
                &server.rulebook.rules().config.store,
                &mut { usize::MAX },
                None,
            );
            trim_tracking(&server).await;
            Ok(Value::Simple("OK".into()))
        });
        return Ok(());
    };

    let name = listening.setting.name;
    let goal = if name.starts_with("tls-") && name != "tls-port" {
        "update TLS configuration"
    } else {
        "listen on this port"
    };
    session.rules.config.with(&assignments).map_err(refused)?;
    let (moved, server) = (session.server.supervisor.rebind(assignments), session.server.clone());
    session.defer(async move {
        moved
            .await
            .map_err(|error| failure(name.as_bytes(), &format!("Unable to {goal}: {error}")))?;
        trim_tracking(&server).await;
        Ok(Value::Simple("OK".into()))
    });
    Ok(())
}

fn require_log_to_allow(assignments: &[Assignment], session: &Session) -> Result {
    let changes = |name| assignments.iter().any(|it| it.setting.name == name);
    let is_in_use = session.rules.config.append.is_on || session.log().is_attended();
    if session.rules.loading && changes("appendonly") {
        Err(Error::Fixed("LOADING Valkey is loading the dataset in memory"))
    } else if is_in_use && changes("dir") {
        Err(failure(b"dir", "it cannot change while the append-only file is being written"))
    } else {
        Ok(())
    }
}

/// After a cut in `tracking-table-max-keys`.
async fn trim_tracking(server: &Shared) {
    const STEP: usize = 1024;
    while !server.store.trim_tracking(&server.rulebook.rules().config.store, STEP) {
        yield_now().await;
    }
}

fn rewrite(session: &mut Session, _: Args<'_>, _: &mut Reply) -> Result {
    /// Held from reading the settings to replacing the file, so that the newest end up in it.
    static TURN: Mutex<()> = Mutex::new(());

    let path = session.rules.config.file.clone();
    let path = path.ok_or(Error::Fixed("ERR The server is running without a config file"))?;
    let server = session.server.clone();
    let job = spawn_blocking(move || {
        let _turn = TURN.lock();
        (server.rulebook.rules().config.rewrite(&path))
            .inspect(|()| info!("rewrote {path:?}"))
            .inspect_err(|error| warn!("cannot rewrite {path:?}: {error}"))
    });
    session.defer(async move {
        let outcome = async { job.await? }.await;
        outcome.map_err(|error| Error::text(format!("ERR Rewriting config file: {error}")))?;
        Ok(Value::Simple("OK".into()))
    });
    Ok(())
}

fn resetstat(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let server = &session.server;
    server.store.reset_counters();
    server.traffic.reset();
    server.log.record.lock().rewrites = 0;
    server.scripts.cache.lock().evictions = 0;
    if let Some(node) = &server.node {
        node.usage.reset(rdma_kv_cluster::Slot::all());
        node.with(|machine, _| machine.reset_stats());
    }
    reply.ok();
    Ok(())
}

/// Pairs each value with its setting, which must be one that a client may change.
fn assignments(args: Args<'_>, session: &Session) -> Result<Vec<Assignment>> {
    if args.len() % 2 == 1 {
        return Err(Error::SYNTAX);
    }
    let mut assignments = Vec::<Assignment>::new();
    for (name, value) in args.rest(2).step_by(2).zip(args.rest(3).step_by(2)) {
        let setting = Setting::find(name).ok_or_else(|| {
            Error::quoting(
                "ERR Unknown option or number of arguments for CONFIG SET - '",
                name,
                "'",
            )
        })?;
        let value = match setting.access {
            Access::Immutable => Err("can't set immutable config"),
            Access::Protected if !is_among(session.rules.config.may_set_protected, session) => {
                Err("can't set protected config")
            }
            _ if assignments.iter().any(|it| ptr::eq(it.setting, setting)) => {
                Err("duplicate parameter")
            }
            _ => str::from_utf8(value).map_err(|_| "argument is not UTF-8"),
        };
        let value = value.map_err(|reason| failure(name, reason))?.into();
        assignments.push(Assignment { setting, value });
    }
    Ok(assignments)
}

fn refused((name, reason): Refused) -> Error {
    failure(name.as_bytes(), &reason)
}

fn failure(name: &[u8], reason: &str) -> Error {
    let after = format!("') - {reason}");
    Error::quoting("ERR CONFIG SET failed (possibly related to argument '", name, &after)
}
