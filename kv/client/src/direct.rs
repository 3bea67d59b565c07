//! Values that go straight between the server's store and the caller's registered memory.

use std::collections::HashMap;
use std::io;
use std::ops::{Range, RangeBounds};

use futures::future::try_join_all;
use rdma_kv_protocol::stream::Direct;
use rdma_kv_runtime::fabric::{Access, Region, Remote};

use super::calls::{Grants, Submission};
use super::convert::convert;
use super::grants::{LastingGrants, Need};
use super::{Client, Command, Error, Result, ToArg, Value};

/// A batch of keys, each with its part of a region.
pub(super) struct Transfer {
    /// What the server does to the regions.
    access: Access,
    regions: Vec<Region>,
    /// With the index of their region.
    items: Vec<(Vec<u8>, usize, Range<usize>)>,
}

impl Client {
    /// Has the value of `key` written to the start of `range` in `region`, and returns its length.
    /// A key of another type than string counts as missing.
    ///
    /// Our server writes it there itself, over RDMA or shared memory. Anywhere else it comes through
    /// the stream, and is copied. The server has access to the whole region during the call.
    /// A [lasting grant](Self::grant) saves opening it each time, and on a card without memory windows
    /// the value is copied unless there is one.
    ///
    /// # Errors
    ///
    /// [`Error::TooSmall`] if it does not fit; nothing is written then. [`Error::Invalid`] if the
    /// range is not in the region, or that lacks [`Access::WRITE`].
    ///
    /// # Cancel safety
    ///
    /// Unless the region has a lasting grant, dropping the future revokes the access at once, so the
    /// region can be reused. If the command has been sent, that may end the connection, and the other
    /// calls on it. Once it has been answered, the server has finished, and the connection stays.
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
            transfer
                .items
                .iter()
                .map(|(_, index, range)| (transfer.regions[*index].clone(), range.clone())),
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
    if let Value::Error(text) = &reply
        && let Some(needed) = needed(text)
    {
        return Err(Error::TooSmall { needed });
    }
    let len = match reply {
        Value::Bulk(value) if value.len() <= range.len() => {
            region.write(range.start, &value);
            Some(value.len())
        }
        Value::Bulk(value) => Some(value.len()),
        other => convert(other)?,
    };
    len.filter(|&len| len > range.len()).map_or(Ok(len), |needed| Err(Error::TooSmall { needed }))
}

impl Transfer {
    fn new<'a>(
        access: Access,
        items: impl IntoIterator<Item = (impl ToArg, &'a Region, impl RangeBounds<usize>)>,
    ) -> Result<Self> {
        let mut transfer = Self { access, regions: Vec::new(), items: Vec::new() };
        let mut indices = HashMap::new();
        for (key, region, range) in items {
            let range = within(&range, region.len()).filter(|_| region.access().contains(access));
            let needs = if access == Access::READ { "READ" } else { "WRITE" };
            let range = range.ok_or_else(|| {
                Error::Invalid(format!(
                    "a range must be within its region, which needs Access::{needs}"
                ))
            })?;
            let index = *indices.entry(region.as_ptr().addr()).or_insert_with(|| {
                transfer.regions.push(region.clone());
                transfer.regions.len() - 1
            });
            transfer.items.push((key.with_bytes(<[u8]>::to_vec), index, range));
        }
        Ok(transfer)
    }

    /// The same through the stream.
    pub(super) fn into_plain(self) -> Command {
        if self.access == Access::WRITE {
            return Command::new("MGET").args(self.items.iter().map(|(key, ..)| key));
        }
        self.items.into_iter().fold(Command::new("MSET"), |command, (key, index, range)| {
            command
                .arg(key)
                .arg_with(range.len(), |value| self.regions[index].read(range.start, value))
        })
    }

    /// One for each of its regions.
    pub(super) fn needs(&self, lasting: &LastingGrants) -> Vec<Need> {
        let need = |region: &Region| match lasting.find(region) {
            Some(lasting) => Need::Lasting(lasting),
            None => Need::Passing(region.clone(), Range { start: region.len(), end: 0 }),
        };
        let mut needs = Vec::from_iter(self.regions.iter().map(need));
        for (_, index, range) in &self.items {
            if let Need::Passing(_, span) = &mut needs[*index] {
                *span = span.start.min(range.start)..span.end.max(range.end);
            }
        }
        needs
    }

    /// Opens its regions to the server, and returns the command that names them.
    pub(super) async fn grant(
        self,
        needs: Vec<Need>,
        direct: Direct,
    ) -> io::Result<(Command, Grants)> {
        let grants = try_join_all(needs.into_iter().map(|need| need.meet(&direct))).await?;
        let is_get = self.access == Access::WRITE;
        let mut command = Command::new(if is_get { "GETINTO" } else { "SETFROM" });
        for (key, index, range) in self.items {
            let fits = |part: &Remote| is_get || part.len == range.len() as u64;
            let Remote { addr, len, key: rkey } =
                grants[index].part(range.clone()).filter(fits).ok_or_else(|| {
                    let cause = "on this card a value in a region of over 2 GiB has at most 1 GiB";
                    io::Error::new(io::ErrorKind::InvalidInput, cause)
                })?;
            command = command.arg(key).args([addr, len, rkey.into()]);
        }
        Ok((command, grants))
    }
}

fn within(range: &impl RangeBounds<usize>, len: usize) -> Option<Range<usize>> {
    let bounds = [range.start_bound(), range.end_bound()].map(|bound| bound.map(|&at| at as u64));
    let part = Remote { len: len as u64, ..Remote::default() }.slice((bounds[0], bounds[1]))?;
    Some(part.addr as usize..(part.addr + part.len) as usize)
}
