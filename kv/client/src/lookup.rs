//! Asking which of many keys exist.

use std::time::Duration;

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
        if !self.calls().borrow().lacks_lookups {
            let command = Command::new("MEXISTS").arg(keys.len()).args(&keys);
            let command =
                lease.into_iter().fold(command, |it, time| it.arg("LEASE").arg(millis(time)));
            match self.call::<Vec<bool>>(command).await {
                Err(Error::Server(text)) if text.starts_with("ERR unknown command") => {
                    self.calls().borrow_mut().lacks_lookups = true;
                }
                outcome => return outcome,
            }
        }
        let name = if lease.is_some() { "TOUCH" } else { "EXISTS" };
        let commands = keys.iter().map(|key| Command::new(name).arg(key)).collect();
        self.pipeline(commands).await?.into_iter().map(convert).collect()
    }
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
