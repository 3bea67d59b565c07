//! The options of `SORT`.

use std::iter;
use std::ops::Range;

use rdma_kv_protocol::internal::slot_of;
use rdma_kv_protocol::resp::Request;
use rdma_kv_store::collections::Order;

use super::pattern::Pattern;
use crate::command::args::{Keyword, integer};
use crate::command::{Args, Error, Result};
use crate::glob;

pub(super) struct Options<'a> {
    /// What to sort by, unless the elements are to keep their own order.
    pub(super) by: Option<Pattern<'a>>,
    pub(super) alpha: bool,
    pub(super) order: Order,
    /// What to give for each element. Never empty.
    pub(super) gets: Vec<Pattern<'a>>,
    pub(super) destination: Option<&'a [u8]>,
    offset: usize,
    count: usize,
}

impl<'a> Options<'a> {
    pub(super) fn parse(args: Args<'a>, may_store: bool) -> Result<Self> {
        let mut options = Self {
            by: Some(Pattern::Element),
            alpha: false,
            order: Order::Ascending,
            gets: Vec::new(),
            destination: None,
            offset: 0,
            count: usize::MAX,
        };
        for (option, at) in clauses(args.request) {
            let operand = |n| args.request.get(at + n).ok_or(Error::SYNTAX);
            match option.get() {
                b"asc" => options.order = Order::Ascending,
                b"desc" => options.order = Order::Descending,
                b"alpha" => options.alpha = true,
                b"get" => options.gets.push(Pattern::new(operand(1)?)),
                b"store" if may_store => options.destination = Some(operand(1)?),
                // One pattern without a `*` turns sorting off, whatever follows.
                b"by" => match Pattern::new(operand(1)?) {
                    pattern @ Pattern::Key { .. } => options.by = options.by.and(Some(pattern)),
                    Pattern::Element | Pattern::Nothing => options.by = None,
                },
                b"limit" => {
                    let (offset, count) = (operand(1)?, operand(2)?);
                    options.offset = integer(offset)?.try_into().unwrap_or(0);
                    options.count = integer(count)?.try_into().unwrap_or(usize::MAX);
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        if options.gets.is_empty() {
            options.gets.push(Pattern::Element);
        }
        Ok(options)
    }

    /// Which of `len` sorted elements are wanted.
    pub(super) fn window(&self, len: usize) -> Range<usize> {
        self.offset.min(len)..self.offset.saturating_add(self.count).min(len)
    }
}

/// The position of the key that a `SORT` request stores into.
pub(in crate::command) fn destination(request: Request<'_>) -> Option<usize> {
    let stores = clauses(request).filter(|(option, _)| option.get() == b"store");
    stores.map(|(_, at)| at + 1).filter(|&at| at < request.len()).last()
}

/// The position of the first pattern by which a `SORT` request may read other keys.
pub(in crate::command) fn first_pattern(request: Request<'_>) -> Option<usize> {
    clauses(request).find_map(|(option, at)| {
        match (option.get(), Pattern::new(request.get(at + 1)?)) {
            (b"by", Pattern::Key { .. }) | (b"get", Pattern::Key { .. } | Pattern::Nothing) => {
                Some(at + 1)
            }
            _ => None,
        }
    })
}

/// In a cluster: fails if a pattern could name a key in another slot than that of the key to sort.
pub(in crate::command) fn require_one_slot(request: Request<'_>) -> Result {
    let home = Some(slot_of(&request[1]));
    for (option, at) in clauses(request) {
        let Some(text) = request.get(at + 1) else { break };
        let name = match (option.get(), Pattern::new(text)) {
            (b"by", Pattern::Key { .. }) => "BY",
            (b"get", Pattern::Key { .. } | Pattern::Nothing) => "GET",
            _ => continue,
        };
        if glob::only_slot(text) != home {
            return Err(Error::text(format!(
                "ERR {name} option of SORT denied in Cluster mode when keys formed by the pattern \
                 may be in different slots."
            )));
        }
    }
    Ok(())
}

/// Each option with its position, passing over its operands.
fn clauses(request: Request<'_>) -> impl Iterator<Item = (Keyword, usize)> {
    let mut next = 2;
    iter::from_fn(move || {
        let (option, at) = (Keyword::new(request.get(next)?), next);
        next += match option.get() {
            b"limit" => 3,
            b"by" | b"get" | b"store" => 2,
            _ => 1,
        };
        Some((option, at))
    })
}
