//! `LCS`: the longest common subsequence of two strings.

use rdma_kv_store::Db;

use crate::buffer::Reply;
use crate::command::args::{Keyword, integer};
use crate::command::{Args, Error, Result};

#[derive(Default)]
struct Options {
    len: bool,
    indexes: bool,
    with_match_len: bool,
    min_match_len: i64,
}

/// A stretch of the subsequence that is unbroken in both strings.
struct Match {
    starts: [usize; 2],
    len: usize,
}

pub(super) fn lcs(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    // Valkey takes four bytes for each.
    let max_cells = db.tuning.max_string / 4;
    let texts = db.read_all(args.keys());
    let text = |n: usize| texts[n].map_or(Ok(&[][..]), |entry| entry.text().map(|text| text.bytes));
    let (Ok(a), Ok(b)) = (text(0), text(1)) else {
        return Err(Error::Fixed("ERR The specified keys must contain string values"));
    };
    let options = Options::parse(args)?;
    if (a.len() + 1).saturating_mul(b.len() + 1) > max_cells {
        return Err(Error::Fixed(
            "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    let mut matches = matches(a, b);
    let len = matches.iter().map(|it| it.len).sum();

    if options.len {
        reply.count(len);
    } else if options.indexes {
        matches.retain(|it| it.len as i64 >= options.min_match_len);
        reply.map(2);
        reply.bulk(b"matches");
        reply.array(matches.len());
        matches.iter().for_each(|it| it.write(options.with_match_len, reply));
        reply.bulk(b"len");
        reply.count(len);
    } else {
        let parts = matches.iter().rev().map(|it| &a[it.starts[0]..][..it.len]);
        reply.bulk_with(len, |out| parts.for_each(|part| out.extend_from_slice(part)));
    }
    Ok(())
}

impl Options {
    fn parse(args: Args<'_>) -> Result<Self> {
        let (mut options, mut args) = (Self::default(), args.rest(3));
        while let Some(arg) = args.next() {
            match Keyword::new(arg).get() {
                b"len" => options.len = true,
                b"idx" => options.indexes = true,
                b"withmatchlen" => options.with_match_len = true,
                b"minmatchlen" => {
                    options.min_match_len = integer(args.next().ok_or(Error::SYNTAX)?)?;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        if options.len && options.indexes {
            return Err(Error::Fixed(
                "ERR If you want both the length and indexes, please just use IDX.",
            ));
        }
        Ok(options)
    }
}

impl Match {
    fn write(&self, with_len: bool, reply: &mut Reply) {
        reply.array(2 + usize::from(with_len));
        for start in self.starts {
            reply.array(2);
            reply.count(start);
            reply.count(start + self.len - 1);
        }
        if with_len {
            reply.count(self.len);
        }
    }
}

/// A longest common subsequence, last match first. Among equals it picks the one that Valkey does.
fn matches(a: &[u8], b: &[u8]) -> Vec<Match> {
    // Of the usual table of lengths only one row is kept, and for each cell one bit: whether
    // dropping the last byte of `a` leaves a longer subsequence than dropping that of `b`.
    let mut row = vec![0_u32; b.len()];
    let mut drop_a = vec![0_u8; (a.len() * b.len()).div_ceil(8)];
    for (i, x) in a.iter().enumerate() {
        let (mut diagonal, mut left) = (0, 0);
        for ((y, above), cell) in b.iter().zip(&mut row).zip(i * b.len()..) {
            drop_a[cell / 8] |= u8::from(*above > left) << (cell % 8);
            left = if x == y { diagonal + 1 } else { left.max(*above) };
            diagonal = std::mem::replace(above, left);
        }
    }

    let mut matches = Vec::<Match>::new();
    let mut ends = [a.len(), b.len()];
    while let [Some(i), Some(j)] = ends.map(|end| end.checked_sub(1)) {
        if a[i] != b[j] {
            let cell = i * b.len() + j;
            ends = if drop_a[cell / 8] & (1 << (cell % 8)) != 0 { [i, j + 1] } else { [i + 1, j] };
            continue;
        }
        match matches.last_mut() {
            Some(last) if last.starts == ends => {
                *last = Match { starts: [i, j], len: last.len + 1 }
            }
            _ => matches.push(Match { starts: [i, j], len: 1 }),
        }
        ends = [i, j];
    }
    matches
}
