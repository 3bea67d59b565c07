//! Reads one value, in any of its type's encodings.

pub(super) mod score;
mod zipmap;

use futures::io::AsyncBufRead;
use rdma_kv_store::collections::Limits;
use rdma_kv_store::{Entry, MIN_REGISTERED, Timestamp};

use super::builder::Builder;
use super::error::{Error, Result};
use super::format::{NO_DEADLINE, code, prefix};
use super::packed::Packing::{self, Intset, Listpack, Ziplist};
use super::source::Source;

/// What a collection is written as: one packed string, or a count and then that many items.
enum Layout {
    Packed(Packing),
    Zipmap,
    Counted(Item),
}

#[derive(Clone, Copy)]
enum Item {
    Element,
    Pair,
    /// A field, its value and its deadline.
    TimedPair,
    /// A member, and its score as a double.
    Scored,
    /// A member, and its score in digits.
    ScoredInText,
    Ziplist,
    /// A number that tells one bare element from a listpack, and then either.
    Node,
}

/// The longest string that is read straight into its final place. Until then that is only address space.
const MAX_BUFFER: usize = 1 << 30;

const BARE_NODE: u64 = 1;
const PACKED_NODE: u64 = 2;

/// Reads a value that has the given `code`. An empty collection makes no entry. Fields that have
/// expired are kept, since only a primary may remove them.
pub(super) async fn read<R: AsyncBufRead + Unpin>(
    source: &mut Source<R>,
    code: u8,
    key: &[u8],
    deadline: Option<Timestamp>,
    limits: &Limits,
) -> Result<Option<Entry>> {
    use Layout::{Counted, Packed, Zipmap};

    let (mut builder, layout) = match code {
        code::STRING => return string(source, key, deadline).await.map(Some),
        code::STREAM_1 | code::STREAM_2 | code::STREAM_3 => {
            let stream = super::stream::read(source, code, limits).await?;
            return Ok(Entry::of_collection(key, stream, deadline));
        }
        code::HASH => (Builder::hash(limits), Counted(Item::Pair)),
        code::HASH_DEADLINES => (Builder::hash(limits), Counted(Item::TimedPair)),
        code::HASH_ZIPMAP => (Builder::hash(limits), Zipmap),
        code::HASH_LISTPACK => (Builder::hash(limits), Packed(Listpack)),
        code::HASH_ZIPLIST => (Builder::hash(limits), Packed(Ziplist)),
        code::LIST => (Builder::list(limits), Counted(Item::Element)),
        code::LIST_NODES => (Builder::list(limits), Counted(Item::Node)),
        code::LIST_ZIPLIST => (Builder::list(limits), Packed(Ziplist)),
        code::LIST_ZIPLISTS => (Builder::list(limits), Counted(Item::Ziplist)),
        code::SET => (Builder::set(limits), Counted(Item::Element)),
        code::SET_LISTPACK => (Builder::set(limits), Packed(Listpack)),
        code::INTSET => (Builder::set(limits), Packed(Intset)),
        code::SORTED_SET => (Builder::sorted_set(limits), Counted(Item::Scored)),
        code::SORTED_SET_TEXT => (Builder::sorted_set(limits), Counted(Item::ScoredInText)),
        code::SORTED_SET_LISTPACK => (Builder::sorted_set(limits), Packed(Listpack)),
        code::SORTED_SET_ZIPLIST => (Builder::sorted_set(limits), Packed(Ziplist)),
        _ => return Err(Error::of_code(code)),
    };
    match layout {
        Packed(packing) => packed(source, packing, &mut builder).await?,
        Zipmap => source.string(|bytes| zipmap::unpack(bytes, |it| builder.push(it))).await??,
        Counted(kind) => {
            for _ in 0..source.length().await? {
                item(source, kind, &mut builder).await?;
            }
        }
    }
    builder.finish(key, deadline)
}

async fn string<R: AsyncBufRead + Unpin>(
    source: &mut Source<R>,
    key: &[u8],
    deadline: Option<Timestamp>,
) -> Result<Entry> {
    let copy = |value: &[u8]| Entry::new(key, value, deadline);
    if source.peek().await? != prefix::LENGTH_32 {
        return source.string(copy).await;
    }
    match source.length().await? as usize {
        len @ MIN_REGISTERED..=MAX_BUFFER => {
            Ok(Entry::of_blob(key, source.buffer(len).await?.into(), deadline))
        }
        len => source.bytes(len, copy).await,
    }
}

async fn item<R: AsyncBufRead + Unpin>(
    source: &mut Source<R>,
    item: Item,
    builder: &mut Builder<'_>,
) -> Result {
    match item {
        Item::Ziplist => return packed(source, Ziplist, builder).await,
        Item::Node => match source.length().await? {
            PACKED_NODE => return packed(source, Listpack, builder).await,
            BARE_NODE => {}
            _ => return Err(Error::Damaged("a list's node")),
        },
        _ => {}
    }
    source.string(|element| builder.push(element)).await??;
    match item {
        Item::Pair => source.string(|value| builder.push(value)).await?,
        Item::TimedPair => {
            source.string(|value| builder.push(value)).await??;
            match i64::from_le_bytes(source.array().await?) {
                NO_DEADLINE => {}
                millis @ 0.. => builder.push_deadline(Timestamp(millis)),
                _ => return Err(Error::Damaged("a field's deadline")),
            }
            Ok(())
        }
        Item::Scored => builder.push_score(f64::from_le_bytes(source.array().await?)),
        Item::ScoredInText => builder.push_score(match source.byte().await? {
            253 => f64::NAN,
            254 => f64::INFINITY,
            255 => f64::NEG_INFINITY,
            len => source.bytes(len.into(), score::plain).await?,
        }),
        _ => Ok(()),
    }
}

async fn packed<R: AsyncBufRead + Unpin>(
    source: &mut Source<R>,
    packing: Packing,
    builder: &mut Builder<'_>,
) -> Result {
    source.string(|bytes| packing.unpack(bytes, |element| builder.push(element))).await?
}
