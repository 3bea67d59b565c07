//! Values that go straight between the server's store and the caller's registered memory.

use std::io;
use std::ops::{Range, RangeBounds};

use rdma_kv_protocol::stream::Direct;
use rdma_kv_runtime::fabric::{Access, Grant, Region, Remote};

use super::calls::Submission;
use super::convert::convert;
use super::{Client, Command, Error, Result, ToArg, Value};

/// A batch of keys, each with its part of a region.
pub(super) struct Transfer {
    /// What the server does to the regions.
    access: Access,
    items: Vec<(Vec<u8>, Region, Range<usize>)>,
}

impl Client {
    /// Has the value of `key` written to the start of `range` in `region`, and returns its length.
    /// A key of another type than string counts as missing.
    ///
    /// Our server writes it there itself, over RDMA or shared memory. Anywhere else it comes through
    /// the stream, and is copied. The server has access to the whole region during the call.
    ///
    /// # Errors
    ///
    /// [`Error::TooSmall`] if it does not fit; nothing is written then. [`Error::Invalid`] if the
    /// range is not in the region, or that lacks [`Access::WRITE`].
    ///
    /// # Cancel safety
    ///
    /// Dropping the future revokes the access at once, so the region can be reused. If the command has
    /// been sent, the server's attempt to use it then ends the connection, and the other calls on it.
    pub async fn get_into(
        &self,
        key: impl ToArg,
        region: &Region,
        range: impl RangeBounds<usize>,
    ) -> Result<Option<usize>> {
        self.mget_into([(key, region, range)]).await?.remove(0)
    }

    /// Sets `key` to the bytes of `range` in `region`, which our server reads by itself.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if the range is not in the region, or that lacks [`Access::READ`].
    ///
    /// # Cancel safety
    ///
    /// As for [`get_into`](Self::get_into). The key is set to all of the bytes, or not at all.
    pub async fn set_from(
        &self,
        key: impl ToArg,
        region: &Region,
        range: impl RangeBounds<usize>,
    ) -> Result<()> {
        self.mset_from([(key, region, range)]).await
    }

    /// [`get_into`](Self::get_into) for up to 16,384 keys at one moment, with the outcome of each.
    ///
    /// # Cancel safety
    ///
    /// As for [`get_into`](Self::get_into).
    pub async fn mget_into<'a>(
        &self,
        items: impl IntoIterator<Item = (impl ToArg, &'a Region, impl RangeBounds<usize>)>,
    ) -> Result<Vec<Result<Option<usize>>>> {
        let transfer = Transfer::new(Access::WRITE, items)?;
        let targets = Vec::from_iter(
            transfer.items.iter().map(|(_, region, range)| (region.clone(), range.clone())),
        );
        if targets.is_empty() {
            return Ok(Vec::new());
        }
        let replies: Vec<Value> = convert(self.submit(Submission::Transfer(transfer)).await?)?;
        if replies.len() != targets.len() {
            return Err(Error::Type {
                expected: "one reply for each key",
                found: "another number",
            });
        }
        Ok(replies
            .into_iter()
            .zip(targets)
            .map(|(reply, (region, range))| settle(reply, &region, range))
            .collect())
    }

    /// [`set_from`](Self::set_from) for up to 16,384 keys, at one moment.
    ///
    /// # Cancel safety
    ///
    /// As for [`get_into`](Self::get_into). All of the keys are set, or none.
    pub async fn mset_from<'a>(
        &self,
        items: impl IntoIterator<Item = (impl ToArg, &'a Region, impl RangeBounds<usize>)>,
    ) -> Result<()> {
        let transfer = Transfer::new(Access::READ, items)?;
        if transfer.items.is_empty() {
            return Ok(());
        }
        convert(self.submit(Submission::Transfer(transfer)).await?)
    }
}

fn settle(reply: Value, region: &Region, range: Range<usize>) -> Result<Option<usize>> {
    let needed = |text: &[u8]| {
        str::from_utf8(text.strip_prefix(b"TOOSMALL ")?).ok()?.split(' ').next()?.parse().ok()
    };
    let len = match reply {
        Value::Bulk(value) if value.len() <= range.len() => {
            region.write(range.start, &value);
            Some(value.len())
        }
        Value::Bulk(value) => Some(value.len()),
        Value::Error(ref text) if needed(text).is_some() => needed(text),
        other => convert(other)?,
    };
    len.filter(|&len| len > range.len()).map_or(Ok(len), |needed| Err(Error::TooSmall { needed }))
}

impl Transfer {
    fn new<'a>(
        access: Access,
        items: impl IntoIterator<Item = (impl ToArg, &'a Region, impl RangeBounds<usize>)>,
    ) -> Result<Self> {
        let mut transfer = Self { access, items: Vec::new() };
        for (key, region, range) in items {
            let range = within(&range, region.len()).filter(|_| region.access().contains(access));
            let needs = if access == Access::READ { "READ" } else { "WRITE" };
            let range = range.ok_or_else(|| {
                Error::Invalid(format!(
                    "a range must be within its region, which needs Access::{needs}"
                ))
            })?;
            transfer.items.push((key.with_bytes(<[u8]>::to_vec), region.clone(), range));
        }
        Ok(transfer)
    }

    /// The same through the stream.
    pub(super) fn into_plain(self) -> Command {
        if self.access == Access::WRITE {
            return Command::new("MGET").args(self.items.iter().map(|(key, ..)| key));
        }
        self.items.into_iter().fold(Command::new("MSET"), |command, (key, region, range)| {
            command.arg(key).arg_with(range.len(), |value| region.read(range.start, value))
        })
    }

    /// Opens each region to the server, once.
    pub(super) async fn grant(self, direct: Direct) -> io::Result<(Command, Vec<Grant>)> {
        let mut command =
            Command::new(if self.access == Access::WRITE { "GETINTO" } else { "SETFROM" });
        let (mut regions, mut grants) = (Vec::new(), Vec::<Grant>::new());
        for (key, region, range) in self.items {
            let index =
                regions.iter().position(|&known| known == region.as_ptr()).unwrap_or(regions.len());
            if index == regions.len() {
                grants.push(direct.grant(&region).await?);
                regions.push(region.as_ptr());
            }
            let remote = grants[index].remote();
            command = command.arg(key).args([
                remote.addr + range.start as u64,
                range.len() as u64,
                remote.key.into(),
            ]);
        }
        Ok((command, grants))
    }
}

fn within(range: &impl RangeBounds<usize>, len: usize) -> Option<Range<usize>> {
    let bounds = [range.start_bound(), range.end_bound()].map(|bound| bound.map(|&at| at as u64));
    let part = Remote { len: len as u64, ..Remote::default() }.slice((bounds[0], bounds[1]))?;
    Some(part.addr as usize..(part.addr + part.len) as usize)
}
