//! `BITOP`. A string that is shorter than another counts as padded with zeros.

use std::ptr;

use rdma_kv_store::{Db, Events, Expiry};

use crate::buffer::Reply;
use crate::command::args::Keyword;
use crate::command::{Args, Error, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operator {
    And,
    Or,
    Xor,
    Not,
}

pub(super) fn bitop(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let operator = match Keyword::new(&args[1]).get() {
        b"and" => Operator::And,
        b"or" => Operator::Or,
        b"xor" => Operator::Xor,
        b"not" if args.len() == 4 => Operator::Not,
        b"not" => {
            return Err(Error::Fixed("ERR BITOP NOT must be called with a single source key."));
        }
        _ => return Err(Error::SYNTAX),
    };
    let sources = db.read_all(args.keys().skip(1)).into_iter();
    let sources = sources.map(|entry| entry.map_or(Ok(&[][..]), |entry| Ok(entry.text()?.bytes)));
    let result = operator.apply(sources.collect::<Result<_>>()?);
    if result.is_empty() {
        db.delete(args.key());
    } else {
        db.set(args.key(), &result, Expiry::Never);
        db.notify(Events::STRING, "set", args.key().bytes);
    }
    reply.count(result.len());
    Ok(())
}

impl Operator {
    fn apply(self, mut sources: Vec<&[u8]>) -> Vec<u8> {
        sources.sort_unstable_by_key(|source| (source.len(), source.as_ptr()));
        let (shortest, longest) = (sources[0].len(), sources[sources.len() - 1].len());
        let mut result = vec![0; longest];
        if self == Self::And {
            result[..shortest].fill(u8::MAX);
        }
        // A key that is named many times is read only once.
        for copies in sources.chunk_by(|a, b| ptr::eq(*a, *b)) {
            let pairs = result.iter_mut().zip(copies[0]);
            match self {
                Self::And => pairs.for_each(|(out, byte)| *out &= byte),
                Self::Or => pairs.for_each(|(out, byte)| *out |= byte),
                Self::Xor if copies.len() % 2 == 1 => pairs.for_each(|(out, byte)| *out ^= byte),
                Self::Xor => {}
                Self::Not => pairs.for_each(|(out, byte)| *out = !byte),
            }
        }
        result
    }
}
