//! Removing entries: `XDEL`, `XTRIM`, and the options that `XADD` shares with it.

use rdma_kv_store::collections::stream::{Changed, Goal, Trim};
use rdma_kv_store::{Db, Events};

use super::ids;
use crate::buffer::Reply;
use crate::command::args::{Keyword, integer};
use crate::command::{Args, Error, Result};

#[derive(Default)]
pub(super) struct TrimOptions {
    goal: Option<Goal>,
    is_rough: bool,
    limit: Option<usize>,
}

impl TrimOptions {
    /// Takes the option at `at` if it is one of these, and returns the position after it.
    pub(super) fn take(&mut self, args: Args<'_>, at: usize) -> Result<Option<usize>> {
        let (option, Some(operand)) = (Keyword::new(&args[at]), args.get(at + 1)) else {
            return Ok(None);
        };
        match option.get() {
            b"limit" => {
                self.limit = Some(not_negative(operand, "ERR The LIMIT argument must be >= 0.")?);
                Ok(Some(at + 2))
            }
            b"maxlen" | b"minid" if self.goal.is_some() => Err(Error::Fixed(
                "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
            )),
            option @ (b"maxlen" | b"minid") => {
                let has_sign = matches!(operand, b"~" | b"=") && at + 2 < args.len();
                let at = at + 1 + usize::from(has_sign);
                self.is_rough = operand == b"~";
                self.goal = Some(match option {
                    b"minid" => Goal::MinId(ids::id(&args[at])?),
                    _ => {
                        Goal::Len(not_negative(&args[at], "ERR The MAXLEN argument must be >= 0.")?)
                    }
                });
                Ok(Some(at + 1))
            }
            _ => Ok(None),
        }
    }

    pub(super) fn finish(&self, db: &Db<'_>) -> Result<Option<Trim>> {
        // Valkey turns a `~` into a `=` for its replicas, but leaves the `LIMIT` in.
        let limit = if db.replays { self.is_rough.then_some(0) } else { self.limit };
        match (self.goal, limit) {
            (None, Some(1..)) => Err(Error::Fixed(
                "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy",
            )),
            (_, Some(_)) if !self.is_rough => Err(Error::Fixed(
                "ERR syntax error, LIMIT cannot be used without the special ~ option",
            )),
            (None, _) => Ok(None),
            (Some(goal), Some(0)) => Ok(Some(Trim::Roughly(goal, usize::MAX))),
            (Some(goal), Some(most)) => Ok(Some(Trim::Roughly(goal, most))),
            (Some(goal), None) if self.is_rough => Ok(Some(Trim::Roughly(goal, usual_limit(db)))),
            (Some(goal), None) => Ok(Some(Trim::Exactly(goal))),
        }
    }
}

/// The entries of a hundred nodes, within reason.
fn usual_limit(db: &Db<'_>) -> usize {
    match db.tuning.limits.stream_entries {
        0 => 10_000,
        entries => 100 * entries.min(10_000),
    }
}

fn not_negative(text: &[u8], error: &'static str) -> Result<usize> {
    integer(text)?.try_into().or(Err(Error::Fixed(error)))
}

pub(super) fn xtrim(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    const NO_GOAL: Error =
        Error::Fixed("ERR syntax error, XTRIM must be called with a trimming strategy");
    let (key, mut options, mut at) = (args.key(), TrimOptions::default(), 2);
    while at < args.len() {
        at = options.take(args, at)?.ok_or(Error::SYNTAX)?;
    }
    if options.goal.is_none() && options.limit == Some(0) {
        return Err(NO_GOAL);
    }
    let trim = options.finish(db)?.ok_or(NO_GOAL)?;
    let outcome = db.edit_stream(key, |stream| {
        let removed = stream.log_mut().trim(trim);
        Result::Ok(((removed, stream.log().len()), entries_if(removed)))
    })?;
    let (removed, len) = outcome.unwrap_or_default();
    if removed > 0 {
        db.notify(Events::STREAM, "xtrim", key.bytes);
        // A replica's nodes may end elsewhere.
        if let Trim::Roughly(..) = trim {
            db.record(&[
                b"XTRIM",
                key.bytes,
                b"MAXLEN",
                b"=",
                itoa::Buffer::new().format(len).as_bytes(),
            ]);
        }
    }
    reply.count(removed);
    Ok(())
}

pub(super) fn xdel(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let removed = db.edit_stream(args.key(), |stream| {
        let removed = ids::ids(args.rest(2))?.filter(|&id| stream.log_mut().remove(id)).count();
        Result::Ok((removed, entries_if(removed)))
    })?;
    if let Some(1..) = removed {
        db.notify(Events::STREAM, "xdel", args.key().bytes);
    }
    reply.count(removed.unwrap_or(0));
    Ok(())
}

fn entries_if(removed: usize) -> Changed {
    if removed > 0 { Changed::Entries } else { Changed::Nothing }
}
