//! What `SCAN`, `HSCAN`, `SSCAN` and `ZSCAN` have in common.

use rdma_kv_store::{Entry, Kind};

use crate::buffer::Reply;
use crate::command::args::{Keyword, integer};
use crate::command::{Error, Result};
use crate::glob;

pub(super) struct ScanOptions<'a> {
    pub(super) pattern: Option<&'a [u8]>,
    /// About how many elements to look at.
    pub(super) count: usize,
    /// `TYPE`.
    kind: Option<Kind>,
    /// `NOVALUES` or `NOSCORES`.
    pub(super) names_only: bool,
}

pub(super) fn cursor(text: &[u8]) -> Result<u64> {
    let cursor = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    cursor.ok_or(Error::Fixed("ERR invalid cursor"))
}

impl<'a> ScanOptions<'a> {
    /// Reads the options of a scan of a collection, or with `None` of the keyspace.
    pub(super) fn parse(
        mut args: impl ExactSizeIterator<Item = &'a [u8]>,
        of: Option<Kind>,
    ) -> Result<Self> {
        let mut options = Self { pattern: None, count: 10, kind: None, names_only: false };
        while let Some(arg) = args.next() {
            let mut operand = || args.next().ok_or(Error::SYNTAX);
            match (Keyword::new(arg).get(), of) {
                (b"count", _) => {
                    let count = usize::try_from(integer(operand()?)?).ok();
                    options.count = count.filter(|&count| count > 0).ok_or(Error::SYNTAX)?;
                }
                (b"match", _) => options.pattern = Some(operand()?),
                (b"type", None) => {
                    let name = operand()?;
                    let kind =
                        Kind::ALL.iter().find(|it| name.eq_ignore_ascii_case(it.name().as_bytes()));
                    options.kind = Some(
                        *kind
                            .ok_or_else(|| Error::quoting("ERR unknown type name '", name, "'"))?,
                    );
                }
                (b"novalues", Some(Kind::Hash)) | (b"noscores", Some(Kind::SortedSet)) => {
                    options.names_only = true
                }
                (b"novalues", _) => {
                    return Err(Error::Fixed("ERR NOVALUES option can only be used in HSCAN"));
                }
                (b"noscores", _) => {
                    return Err(Error::Fixed("ERR NOSCORES option can only be used in ZSCAN"));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    /// Whether a scan of the keyspace wants this key.
    pub(super) fn wants(&self, entry: &Entry) -> bool {
        self.kind.is_none_or(|kind| kind == entry.kind()) && self.matches(entry.key())
    }

    pub(super) fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name))
    }
}

/// Replies with the next cursor and what was found.
pub(super) fn write_page(cursor: u64, found: &[impl AsRef<[u8]>], reply: &mut Reply) {
    write_cursor(cursor, reply);
    reply.array(found.len());
    found.iter().for_each(|item| reply.bulk(item.as_ref()));
}

/// Starts a page. The array of what was found comes next.
pub(super) fn write_cursor(cursor: u64, reply: &mut Reply) {
    reply.array(2);
    reply.text(itoa::Buffer::new().format(cursor));
}
