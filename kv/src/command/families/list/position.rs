//! `LPOS`.

use rdma_kv_store::collections::{End, List};
use rdma_kv_store::{Collection, Db};

use super::{all_if_zero, directed};
use crate::buffer::Reply;
use crate::command::args::{Keyword, at_least};
use crate::command::{Args, Error, Result};

struct Search {
    from: End,
    /// How many matches to pass over.
    skip: usize,
    /// How many matches to reply with, if the reply is to be an array.
    count: Option<usize>,
    /// How many elements to compare.
    reach: usize,
}

impl Search {
    fn parse<'a>(mut args: impl Iterator<Item = &'a [u8]>) -> Result<Self> {
        const ZERO_RANK: Error = Error::Fixed(
            "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
             or use negative to start from the end of the list",
        );
        let mut search = Self { from: End::Left, skip: 0, count: None, reach: usize::MAX };
        while let Some(option) = args.next() {
            let operand = args.next().ok_or(Error::SYNTAX)?;
            match Keyword::new(option).get() {
                b"rank" => {
                    let (from, rank) = directed(operand)?;
                    (search.from, search.skip) = (from, rank.checked_sub(1).ok_or(ZERO_RANK)?);
                }
                b"count" => {
                    search.count =
                        Some(all_if_zero(at_least(0, operand, "ERR COUNT can't be negative")?))
                }
                b"maxlen" => {
                    search.reach =
                        all_if_zero(at_least(0, operand, "ERR MAXLEN can't be negative")?)
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(search)
    }

    fn indexes(&self, list: &List, element: &[u8]) -> impl Iterator<Item = usize> {
        let matches = list
            .iter_from(self.from)
            .take(self.reach)
            .enumerate()
            .filter(move |&(_, it)| it == element);
        matches
            .skip(self.skip)
            .map(|(steps, _)| if self.from == End::Left { steps } else { list.len() - 1 - steps })
    }
}

pub(super) fn lpos(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let search = Search::parse(args.rest(3))?;
    let found =
        db.read_as(args.key())?.into_iter().flat_map(|list| search.indexes(list, args.at(2)));
    let found = Vec::from_iter(found.take(search.count.unwrap_or(1)));
    match search.count {
        Some(_) => reply.array(found.len()),
        None if found.is_empty() => reply.null(),
        None => {}
    }
    found.into_iter().for_each(|index| reply.count(index));
    Ok(())
}
