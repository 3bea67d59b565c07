//! `MULTI`, `EXEC` and `WATCH`.

use rdma_kv_store::Key;

use crate::buffer::Reply;
use crate::command::Flag::{
    self, AllowBusy, Fast, Loading, NoMulti, NoScript, SkipLog, Stale, Unqueued,
};
use crate::command::keys::INSPECT;
use crate::command::transaction::Transaction;
use crate::command::{Args, Command, Error, Family, Keys, Result, Run, Session, unit};

pub(super) static FAMILY: Family = Family {
    group: "transactions",
    category: Some("transaction"),
    commands: &[
        Command::new("multi", 1, OUTSIDE, Run::Session(multi)).summary("Starts to queue commands."),
        Command::new("exec", 1, &[NoScript, Loading, Stale, SkipLog, Unqueued], Run::Session(exec))
            .summary("Runs the queued commands as one, unless a watched key has changed."),
        Command::new(
            "discard",
            1,
            &[NoScript, Loading, Stale, Fast, AllowBusy, Unqueued],
            Run::Session(discard),
        )
        .summary("Forgets the queued commands and the watched keys."),
        Command::new("watch", -2, OUTSIDE, Run::Session(watch))
            .naming(Keys::all(INSPECT))
            .summary("Has the next transaction run only if these keys stay as they are."),
        Command::new(
            "unwatch",
            1,
            &[NoScript, Loading, Stale, Fast, AllowBusy],
            Run::Session(unwatch),
        )
        .summary("Forgets the watched keys."),
    ],
};

const OUTSIDE: &[Flag] = &[NoScript, Loading, Stale, Fast, NoMulti, AllowBusy];

fn multi(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    session.multi.transaction = Some(Transaction::default());
    reply.ok();
    Ok(())
}

fn exec(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    if session.multi.transaction.take_if(|transaction| transaction.failed).is_some() {
        session.multi.watches.clear();
        return Err(Error::Fixed("EXECABORT Transaction discarded because of previous errors."));
    }
    unit::exec(session, reply)
}

fn discard(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    session.multi.transaction.take().ok_or(Error::Fixed("ERR DISCARD without MULTI"))?;
    unwatch(session, args, reply)
}

fn watch(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    args.rest(1).for_each(|key| session.multi.watches.add(session.choices.db, Key::new(key)));
    reply.ok();
    Ok(())
}

fn unwatch(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    session.multi.watches.clear();
    reply.ok();
    Ok(())
}
