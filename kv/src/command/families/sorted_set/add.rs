//! Adding members and changing their scores.

use rdma_kv_store::Db;
use rdma_kv_store::collections::SortedSet;

use super::score;
use crate::buffer::Reply;
use crate::command::args::Keyword;
use crate::command::{Args, Error, Result};

pub(super) fn zadd(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    add(Options::default(), db, args, reply)
}

pub(super) fn zincrby(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    add(Options { increments: true, ..Options::default() }, db, args, reply)
}

#[derive(Default)]
struct Options {
    only_new: bool,
    only_existing: bool,
    only_greater: bool,
    only_less: bool,
    counts_changes: bool,
    increments: bool,
}

impl Options {
    /// Returns the position of the first score.
    fn read(&mut self, args: Args<'_>) -> Result<usize> {
        let first = 2 + args.rest(2).take_while(|word| self.accept(word)).count();
        let rest = args.len() - first;
        let conditions = [self.only_new, self.only_greater, self.only_less];
        if rest == 0 || rest % 2 == 1 {
            Err(Error::SYNTAX)
        } else if self.only_new && self.only_existing {
            Err(Error::Fixed("ERR XX and NX options at the same time are not compatible"))
        } else if conditions.into_iter().filter(|&is_set| is_set).count() > 1 {
            Err(Error::Fixed("ERR GT, LT, and/or NX options at the same time are not compatible"))
        } else if self.increments && rest > 2 {
            Err(Error::Fixed("ERR INCR option supports a single increment-element pair"))
        } else {
            Ok(first)
        }
    }

    /// Returns whether `word` is an option.
    fn accept(&mut self, word: &[u8]) -> bool {
        *match Keyword::new(word).get() {
            b"nx" => &mut self.only_new,
            b"xx" => &mut self.only_existing,
            b"gt" => &mut self.only_greater,
            b"lt" => &mut self.only_less,
            b"ch" => &mut self.counts_changes,
            b"incr" => &mut self.increments,
            _ => return false,
        } = true;
        true
    }

    /// The score that a member is to have, unless a condition fails.
    fn decide(&self, old: Option<f64>, given: f64) -> Result<Option<f64>> {
        let Some(old) = old else { return Ok((!self.only_existing).then_some(given)) };
        if self.only_new {
            return Ok(None);
        }
        let new = if self.increments { old + given } else { given };
        if new.is_nan() {
            return Err(Error::Fixed("ERR resulting score is not a number (NaN)"));
        }
        let fails = (self.only_greater && new <= old) || (self.only_less && new >= old);
        Ok((!fails).then_some(new))
    }
}

fn add(mut options: Options, db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let positions = (options.read(args)?..args.len()).step_by(2);
    let mut pairs = positions.map(|at| {
        score::parse(&args[at]).map(|score| (args.at(at + 1), score)).ok_or(Error::NOT_FLOAT)
    });
    // Nothing changes unless every score is good. One pair, the usual case, allocates nothing.
    let (first, others) = (pairs.next().transpose()?, pairs.collect::<Result<Vec<_>>>()?);
    db.edit(args.key(), |set: &mut SortedSet, edit| {
        let (mut count, mut outcome) = (0, None);
        for (member, given) in first.into_iter().chain(others) {
            let old = set.score(member);
            outcome = options.decide(old, given)?;
            if let Some(new) = outcome.filter(|_| outcome != old) {
                count +=
                    usize::from(set.insert(member, new, edit.limits) || options.counts_changes);
                edit.made(if options.increments { "zincr" } else { "zadd" });
            }
        }
        match outcome {
            _ if !options.increments => reply.count(count),
            Some(score) => reply.double(score),
            None => reply.null(),
        }
        Ok(())
    })?
}
