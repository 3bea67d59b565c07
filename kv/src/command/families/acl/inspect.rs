//! Asking about users, and about what they were refused.

use rdma_kv_store::Timestamp;

use super::optional;
use crate::buffer::Reply;
use crate::command::access::{self, CATEGORIES};
use crate::command::args::integer;
use crate::command::{Args, Call, Error, Result, Session, renaming, rows};
use crate::users::Selector;

pub(super) fn whoami(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.text(&session.login.user().name);
    Ok(())
}

pub(super) fn users(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let users = &session.server.rulebook.rules().config.users;
    reply.array(users.iter().len());
    users.iter().for_each(|user| reply.text(&user.name));
    Ok(())
}

pub(super) fn list(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let users = &session.server.rulebook.rules().config.users;
    reply.array(users.iter().len());
    users.iter().for_each(|user| reply.bulk(&user.words().join(&b' ')));
    Ok(())
}

pub(super) fn getuser(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let users = &session.server.rulebook.rules().config.users;
    let Some(user) = users.get(&args[2]) else {
        reply.null();
        return Ok(());
    };
    let write_fields = |selector: &Selector, reply: &mut Reply| {
        selector.fields().iter().for_each(|(name, rules)| reply.field(name).bulk(rules));
    };
    let (flags, further) = (user.flags(), &user.selectors()[1..]);
    reply.map(7);
    reply.field("flags").set(flags.len());
    flags.iter().for_each(|flag| reply.text(flag));
    reply.field("passwords").array(user.hashes().len());
    user.hashes().for_each(|hash| reply.text(&hash));
    write_fields(&user.selectors()[0], reply);
    reply.field("selectors").array(further.len());
    for selector in further {
        reply.map(4);
        write_fields(selector, reply);
    }
    Ok(())
}

pub(super) fn cat(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let names = match optional(args)? {
        None => CATEGORIES.into(),
        Some(wanted) => {
            let known =
                CATEGORIES.into_iter().find(|it| wanted.eq_ignore_ascii_case(it.as_bytes()));
            let known =
                known.ok_or_else(|| Error::quoting("ERR Unknown category '", wanted, "'"))?;
            let members = rows().iter().filter(|row| row.demand.categories().any(|it| it == known));
            Vec::from_iter(members.map(|row| row.name))
        }
    };
    reply.array(names.len());
    names.iter().for_each(|name| reply.text(name));
    Ok(())
}

pub(super) fn dryrun(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let users = &session.server.rulebook.rules().config.users;
    let user = users.get(&args[2]);
    let user = user.ok_or_else(|| Error::quoting("ERR User '", &args[2], "' not found"))?;
    let command = renaming::find(&session.server.rulebook.renames, &args[3]);
    let command =
        command.ok_or_else(|| Error::quoting("ERR Command '", &args[3], "' not found"))?;
    let call = Call::resolved(args.rest(3), Some(command))?;
    match access::check(user, call.args(), session.scope()) {
        Ok(()) => reply.ok(),
        Err(denial) => reply.text(&denial.explain(&user.name, call.args())),
    }
    Ok(())
}

pub(super) fn log(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let entries = &mut session.server.access_log.lock().entries;
    let count = match optional(args)? {
        Some(word) if word.eq_ignore_ascii_case(b"reset") => {
            entries.clear();
            reply.ok();
            return Ok(());
        }
        Some(count) => integer(count)?.try_into().unwrap_or(0),
        None => 10,
    };
    let now = Timestamp::now();
    reply.array(entries.len().min(count));
    for entry in entries.iter().take(count) {
        reply.map(10);
        reply.field("count").count(entry.count);
        reply.field("reason").text(entry.incident.reason.names().0);
        reply.field("context").text(entry.incident.context);
        reply.field("object").bulk(&entry.incident.object);
        reply.field("username").bulk(&entry.incident.user);
        reply.field("age-seconds").double((now.0 - entry.updated.0) as f64 / 1e3);
        reply.field("client-info").text(&entry.client);
        reply.field("entry-id").integer(entry.id);
        reply.field("timestamp-created").integer(entry.created.0);
        reply.field("timestamp-last-updated").integer(entry.updated.0);
        reply.check_size()?;
    }
    Ok(())
}
