//! Reading or writing values together with their deadlines.

use rdma_kv_store::collections::Hash;
use rdma_kv_store::{Db, Entry, Expiry};

use super::deadlines::Retiming;
use super::effects;
use super::syntax::{Clauses, Dialect, Options};
use crate::buffer::Reply;
use crate::command::{Args, Result};

pub(super) fn hgetex(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let clauses = Clauses::find(args, 2)?;
    let (options, fields) = (Options::parse(clauses.options(), Dialect::Get)?, clauses.items(1)?);
    // It counts as a read, and a wrong type is reported before a wrong time.
    db.peek(args.key()).map(Entry::collection::<Hash>).transpose()?;
    let mut retiming = match options.expiry(db)? {
        None | Some(Expiry::Keep) => None,
        Some(Expiry::Never) => Some(Retiming::to(None, db)),
        Some(Expiry::At(deadline)) => Some(Retiming::to(Some(deadline), db)),
    };
    db.edit_hash(args.key(), |hash| -> Result {
        // A field may be named many times over, and nothing is to change if that fails.
        let values = fields.clone().filter_map(|field| hash.fields().get(field));
        reply.check_room_for(values.map(<[u8]>::len).fold(0, usize::saturating_add))?;
        reply.array(fields.len());
        for field in fields {
            reply.optional(hash.fields().get(field));
            if let Some(retiming) = &mut retiming {
                retiming.apply(hash, field, |_| true);
            }
        }
        Ok(())
    })??;
    if let Some(retiming) = retiming {
        retiming.record(db, args.key());
    }
    Ok(())
}

pub(super) fn hsetex(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let clauses = Clauses::find(args, 2)?;
    let (options, items) = (Options::parse(clauses.options(), Dialect::Set)?, clauses.items(2)?);
    let (items, expiry) = (Vec::from_iter(items), options.expiry(db));
    let fields = items.iter().copied().step_by(2);
    let is_past = matches!(expiry, Ok(Some(Expiry::At(deadline))) if db.is_past(deadline));
    let is_allowed = db.edit_hash(args.key(), |hash| -> Result<bool> {
        if options.key_exists == Some(hash.is_empty()) {
            return Ok(false);
        }
        // A wrong time is reported only now.
        let expiry = expiry?.unwrap_or(Expiry::Never);
        if let Some(wanted) = options.fields_exist
            && fields.clone().any(|field| hash.fields().get(field).is_some() != wanted)
        {
            return Ok(false);
        }
        if is_past {
            fields.clone().for_each(|field| hash.backdate(field));
        } else {
            items.chunks(2).for_each(|pair| _ = hash.set(pair[0], pair[1], expiry));
        }
        hash.announce(match expiry {
            Expiry::At(_) if is_past => &["hset", "hexpire", "hexpired"],
            Expiry::At(_) => &["hset", "hexpire"],
            Expiry::Keep | Expiry::Never => &["hset"],
        });
        Ok(true)
    })??;
    if is_allowed && is_past {
        effects::removed(db, args.key(), &Vec::from_iter(fields));
    } else if is_allowed {
        effects::written(db, args.key(), &items);
    }
    reply.integer(is_allowed.into());
    Ok(())
}
