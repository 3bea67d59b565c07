//! Reading a snapshot out of the primary's [`table`].

use std::io;
use std::ops::Range;
use std::time::Instant;

use futures::future::LocalBoxFuture;
use futures::io::AsyncBufRead;
use futures::stream::{self, FuturesOrdered};
use futures::{FutureExt, StreamExt, TryStreamExt};
use rdma_kv_protocol::stream::Direct;
use rdma_kv_runtime::fabric::{Buffer, Remote};
use rdma_kv_runtime::internal::Pace;

use super::wire::{Wire, unexpected};
use super::{Follower, PERIOD};
use crate::replication::table::{self, Published};

/// READs in flight: a megabyte, several times what a 100 Gb/s link holds.
const DEPTH: usize = 4;

/// The largest area that we take a primary's word for.
const MAX_AREA: u64 = 4 << 20;

struct Areas<'a> {
    follower: &'a Follower,
    wire: &'a mut Wire,
    direct: Direct,
    table: Remote,
    area_size: u64,
    published: Published,
    reads: FuturesOrdered<LocalBoxFuture<'static, io::Result<Buffer>>>,
    /// The number of areas that have been read.
    done: u64,
    acknowledged_at: Instant,
    pace: Pace,
}

struct Area(Buffer, Range<usize>);

impl AsRef<[u8]> for Area {
    fn as_ref(&self) -> &[u8] {
        &self.0[self.1.clone()]
    }
}

/// `layout` is the table's address, length and key, and the size of an area.
pub(super) fn read<'a>(
    follower: &'a Follower,
    wire: &'a mut Wire,
    direct: Direct,
    layout: &str,
) -> io::Result<impl AsyncBufRead + use<'a>> {
    let numbers: Option<Vec<u64>> = layout.split(' ').map(|number| number.parse().ok()).collect();
    let (table, area_size) = match numbers.as_deref() {
        Some(&[addr, len, key, size @ 1..=MAX_AREA]) if size <= len => {
            (Remote { addr, len, key: key as u32 }, size)
        }
        _ => return Err(unexpected(&format!("a table that cannot be read: {layout}"))),
    };
    let (published, reads) = Default::default();
    let areas = Areas {
        follower,
        wire,
        direct,
        table,
        area_size,
        published,
        reads,
        done: 0,
        acknowledged_at: Instant::now(),
        pace: Pace::new(),
    };
    let next = async |mut areas: Areas<'a>| Ok(areas.next().await?.map(|area| (area, areas)));
    Ok(Box::pin(stream::try_unfold(areas, next)).into_async_read())
}

impl Areas<'_> {
    async fn next(&mut self) -> io::Result<Option<Area>> {
        // Over shared memory nothing else would make this wait, even within a huge value.
        self.pace.step().await;
        let slots = self.table.len / self.area_size;
        while self.reads.len() < DEPTH {
            let number = self.done + self.reads.len() as u64;
            if number < self.published.areas {
                let start = number % slots * self.area_size;
                let from = self
                    .table
                    .slice(start..start + self.area_size)
                    .ok_or_else(|| unexpected("a table beyond all memory"))?;
                self.reads.push_back(fetch(self.direct.clone(), from).boxed_local());
            } else if self.published.is_complete || !self.hear_news().await? {
                break;
            }
        }
        let Some(slot) = self.reads.next().await.transpose()? else { return Ok(None) };
        let payload = table::unpack(&slot, self.done)?;
        self.done += 1;

        let now = Instant::now();
        self.follower.role.link.lock().heard = Some(now);
        if self.done.is_multiple_of(table::stride(slots)) || now - self.acknowledged_at > PERIOD {
            self.acknowledged_at = now;
            self.wire.send(&["REPLCONF", "AREAS", &self.done.to_string()]).await?;
        }
        Ok(Some(Area(slot, payload)))
    }

    /// Takes the primary's next line, but waits for it only if there is nothing else to wait for.
    async fn hear_news(&mut self) -> io::Result<bool> {
        let line = if self.reads.is_empty() {
            Some(self.wire.line().await)
        } else {
            self.wire.line().now_or_never()
        };
        let Some(line) = line.transpose()? else { return Ok(false) };
        let (word, count) = line.split_once(' ').unwrap_or_default();
        let areas = count.parse().ok().filter(|_| matches!(word, "+AREAS" | "+END"));
        self.published = Published {
            areas: areas.ok_or_else(|| unexpected(&line))?,
            is_complete: word == "+END",
        };
        Ok(true)
    }
}

async fn fetch(direct: Direct, from: Remote) -> io::Result<Buffer> {
    let (outcome, buffer) = direct.read_more(Buffer::with_capacity(from.len as usize)?, from).await;
    outcome.map(|()| buffer)
}
