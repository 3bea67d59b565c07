//! Saving to disk.

use std::time::SystemTime;

use futures::FutureExt;
use rdma_kv_protocol::resp::Value;

use crate::buffer::Reply;
use crate::command::Flag::{
    Admin, Dangerous, Fast, Loading, NoAsyncLoading, NoMulti, NoScript, Stale,
};
use crate::command::args::Keyword;
use crate::command::{Args, Command, Error, Family, Result, Run, Session};

pub(super) static FAMILY: Family = Family {
    group: "server",
    category: None,
    commands: &[
        Command::new("save", 1, &[Admin, NoScript, NoAsyncLoading, NoMulti], Run::Session(save))
            .summary(
                "Saves a snapshot, and replies when it is on the disk. Other clients carry on.",
            ),
        Command::new("bgsave", -1, &[Admin, NoScript, NoAsyncLoading], Run::Session(bgsave))
            .summary("Starts to save a snapshot, or with CANCEL stops."),
        Command::new("lastsave", 1, &[Loading, Stale, Fast, Dangerous], Run::Session(lastsave))
            .categories(&["admin"])
            .summary("Tells the Unix time of the last save that succeeded."),
    ],
};

const UNDER_WAY: Error = Error::Fixed("ERR Background save already in progress");

fn save(session: &mut Session, _: Args<'_>, _: &mut Reply) -> Result {
    if session.server.saves.is_saving() {
        return Err(UNDER_WAY);
    }
    let saved = session.server.saves.save();
    session.defer(async {
        saved
            .await
            .map(|()| Value::Simple("OK".into()))
            .map_err(|error| Error::text(format!("ERR {error}")))
    });
    Ok(())
}

fn bgsave(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let server = &session.server;
    match args.get(1).map(Keyword::new).as_ref().map(Keyword::get) {
        _ if args.len() > 2 => return Err(Error::SYNTAX),
        None | Some(b"schedule") if server.saves.is_saving() => return Err(UNDER_WAY),
        None | Some(b"schedule") => {
            let has_to_wait = session.flow.is_nested || server.store.is_snapshotting();
            let begun = server.saves.save_in_background();
            if has_to_wait {
                reply.simple("Background saving scheduled");
            } else {
                // What the client does next must not get into the file.
                session
                    .defer(begun.map(|()| Ok(Value::Simple("Background saving started".into()))));
            }
        }
        Some(b"cancel") if server.saves.cancel_background() => {
            reply.simple("Background saving cancelled");
        }
        Some(b"cancel") => {
            return Err(Error::Fixed(
                "ERR Background saving is currently not in progress or scheduled",
            ));
        }
        _ => return Err(Error::SYNTAX),
    }
    Ok(())
}

fn lastsave(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let saved_at = session.server.saves.record.lock().saved_at;
    reply.integer(
        saved_at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs().cast_signed(),
    );
    Ok(())
}
