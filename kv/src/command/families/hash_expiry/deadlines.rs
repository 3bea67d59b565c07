//! Changing and telling the deadlines of fields.

use rdma_kv_store::collections::hash::Editor;
use rdma_kv_store::{Db, Key, Timestamp};

use super::effects;
use super::syntax::{self, Clauses, FIELD_COUNT, field_list};
use crate::buffer::Reply;
use crate::command::families::expire::{Conditions, TimeFormat};
use crate::command::{Args, Error, Result};

const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const NOT_ALLOWED: i64 = 0;
const CHANGED: i64 = 1;
const REMOVED: i64 = 2;

/// One change of deadline, and the fields that it has been made to.
pub(super) struct Retiming<'a> {
    fate: Fate,
    changed: Vec<&'a [u8]>,
}

#[derive(Clone, Copy)]
enum Fate {
    Persist,
    ExpireAt(Timestamp),
    ExpireNow,
}

impl<'a> Retiming<'a> {
    pub(super) fn to(deadline: Option<Timestamp>, db: &Db<'_>) -> Self {
        let fate = match deadline {
            None => Fate::Persist,
            Some(deadline) if db.is_past(deadline) => Fate::ExpireNow,
            Some(deadline) => Fate::ExpireAt(deadline),
        };
        Self { fate, changed: Vec::new() }
    }

    /// Changes a field if `allows` its present deadline. Returns the number that tells a client so.
    pub(super) fn apply(
        &mut self,
        hash: &mut Editor<'_>,
        field: &'a [u8],
        allows: impl FnOnce(Option<Timestamp>) -> bool,
    ) -> i64 {
        let Some(old) = hash.fields().deadline(field) else { return NO_FIELD };
        let outcome = match self.fate {
            _ if !allows(old) => return NOT_ALLOWED,
            Fate::Persist if old.is_none() => return NO_DEADLINE,
            Fate::Persist => {
                hash.set_deadline(field, None);
                hash.announce(&["hpersist"]);
                CHANGED
            }
            Fate::ExpireAt(deadline) => {
                hash.set_deadline(field, Some(deadline));
                hash.announce(&["hexpire"]);
                CHANGED
            }
            Fate::ExpireNow => {
                hash.backdate(field);
                hash.announce(&["hexpired"]);
                REMOVED
            }
        };
        self.changed.push(field);
        outcome
    }

    /// Tells replicas what has changed.
    pub(super) fn record(self, db: &mut Db<'_>, key: Key<'_>) {
        match self.fate {
            Fate::Persist => effects::retimed(db, key, &self.changed, None),
            Fate::ExpireAt(deadline) => effects::retimed(db, key, &self.changed, Some(deadline)),
            Fate::ExpireNow => effects::removed(db, key, &self.changed),
        }
    }
}

pub(super) fn hexpire(
    format: TimeFormat,
    db: &mut Db<'_>,
    args: Args<'_>,
    reply: &mut Reply,
) -> Result {
    let clauses = Clauses::find(args, 3)?;
    let (conditions, fields) = (Conditions::parse(clauses.options())?, clauses.items(1)?);
    let deadline = syntax::deadline(format, &args[2], db)?;
    let mut retiming = Retiming::to(Some(deadline), db);
    reply.array(fields.len());
    db.edit_hash(args.key(), |hash| {
        for field in fields {
            reply.integer(retiming.apply(hash, field, |old| conditions.allow(old, deadline)));
        }
    })?;
    retiming.record(db, args.key());
    Ok(())
}

pub(super) fn hpersist(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (fields, mut retiming) = (field_list(args, FIELD_COUNT)?, Retiming::to(None, db));
    reply.array(fields.len());
    db.edit_hash(args.key(), |hash| {
        fields.for_each(|field| reply.integer(retiming.apply(hash, field, |_| true)));
    })?;
    retiming.record(db, args.key());
    Ok(())
}

pub(super) fn httl(
    format: TimeFormat,
    db: &mut Db<'_>,
    args: Args<'_>,
    reply: &mut Reply,
) -> Result {
    let (fields, origin) = (field_list(args, Error::SYNTAX)?, format.origin(db));
    let hash = db.read_hash(args.key())?;
    reply.array(fields.len());
    for field in fields {
        reply.integer(match hash.and_then(|hash| hash.deadline(field)) {
            None => NO_FIELD,
            Some(None) => NO_DEADLINE,
            Some(Some(deadline)) => format.round((deadline.0 - origin).max(0)),
        });
    }
    Ok(())
}
