//! Asking which of many keys exist.

use std::time::Duration;

use super::client::Reach;
use super::convert::convert;
use super::typed::millis;
use super::{Client, Command, Error, Result, SendClient, ToArg};

impl Client {
    /// Tells for each key whether it exists, in one round trip.
    ///
    /// With a `lease`, of up to 30 s, our server does not evict the keys that it has found for that
    /// long, so a load that follows finds them too. They can still expire or be deleted, and leases
    /// cover at most half of its `maxmemory`. If nothing else can be evicted, leased keys go too.
    /// Valkey has no leases, and only counts the keys as used.
    ///
    /// # Cancel safety
    ///
    /// As for [`call`](Self::call).
    pub async fn exists_each(
        &self,
        keys: impl IntoIterator<Item: ToArg>,
        lease: Option<Duration>,
    ) -> Result<Vec<bool>> {
        let keys = Vec::from_iter(keys);
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let link = match self.reach() {
            Reach::Server(link) => link,
            Reach::Cluster(cluster) => {
                let keys = keys.iter().map(|key| key.with_bytes(<[u8]>::to_vec)).collect();
                return Box::pin(cluster.exists_each(keys, lease)).await;
            }
        };
        if !link.calls.borrow().lacks_lookups {
            match self.call::<Vec<bool>>(lookup_of_all(&keys, lease)).await {
                Err(Error::Server(text)) if is_unknown(text.as_bytes()) => {
                    link.calls.borrow_mut().lacks_lookups = true;
                }
                outcome => return outcome,
            }
        }
        let commands = keys.iter().map(|key| lookup_of_one(key, lease)).collect();
        self.pipeline(commands).await?.into_iter().map(convert).collect()
    }
}

pub(super) fn lookup_of_all(keys: &[impl ToArg], lease: Option<Duration>) -> Command {
    let command = Command::new("MEXISTS").arg(keys.len()).args(keys);
    lease.into_iter().fold(command, |it, time| it.arg("LEASE").arg(millis(time)))
}

/// For a server to which that command [is unknown](is_unknown).
pub(super) fn lookup_of_one(key: impl ToArg, lease: Option<Duration>) -> Command {
    Command::new(if lease.is_some() { "TOUCH" } else { "EXISTS" }).arg(key)
}

pub(super) fn is_unknown(error: &[u8]) -> bool {
    error.starts_with(b"ERR unknown command")
}

impl SendClient {
    /// As [`Client::exists_each`].
    ///
    /// # Cancel safety
    ///
    /// As for [`call`](Self::call).
    pub async fn exists_each(
        &self,
        keys: impl IntoIterator<Item: ToArg>,
        lease: Option<Duration>,
    ) -> Result<Vec<bool>> {
        let keys = Vec::from_iter(keys.into_iter().map(|key| key.with_bytes(<[u8]>::to_vec)));
        self.lanes()[0].run(async move |client: Client| client.exists_each(keys, lease).await).await
    }
}
