//! Values that go straight between the server's store and the caller's registered memory.

use std::future::pending;
use std::ops::RangeBounds;

use rdma_kv_runtime::fabric::Region;

use super::receipt::Receipt;
use super::shipment::{Item, Shipment, Verb};
use super::{Client, Result, SendClient, ToArg};

fn shipment<'a>(
    verb: Verb,
    items: impl IntoIterator<Item = (impl ToArg, &'a Region, impl RangeBounds<usize>)>,
) -> Result<Shipment> {
    let item = |(key, region, range)| {
        Item::new(key, [(region, range)]).and_then(|item| item.check(verb).map(|()| item))
    };
    Ok(Shipment::new(verb, items.into_iter().map(item).collect::<Result<_>>()?))
}

impl Client {
    async fn ship_whole(&self, shipment: Shipment) -> Result<Receipt> {
        self.ship(shipment, pending::<()>()).await
    }
}

impl SendClient {
    async fn ship_whole(&self, shipment: Shipment) -> Result<Receipt> {
        let (lane, _load) = self.least_loaded(shipment.len());
        lane.run(async move |client: Client| client.ship_whole(shipment).await).await
    }
}

macro_rules! direct_calls {
    ($($handle:ty),*) => {$(
        impl $handle {
            /// Has the value of `key` written to the start of `range` in `region`, and returns its length.
            /// A key of another type than string counts as missing.
            ///
            /// Our server writes it there itself, over RDMA or shared memory. Anywhere else it comes through
            /// the stream, and is copied. The server has access to the whole region during the call.
            /// A [lasting grant](Self::grant) saves opening it each time. Without one, the value is copied
            /// on a card that has no memory windows, and into the program's own memory.
            ///
            /// # Errors
            ///
            /// [`TooSmall`](super::Error::TooSmall) if it does not fit; nothing is written then.
            /// [`Invalid`](super::Error::Invalid) if the range is not in the region, or that lacks
            /// `Access::WRITE`.
            ///
            /// # Cancel safety
            ///
            /// Unless the region has a lasting grant, dropping the future revokes the access: at once
            /// for a [`Client`], so the region can be reused. If the command has been sent, that may end
            /// the connection, and the other calls on it. Once it has been answered, the server has
            /// finished, and the connection stays. A [`Transfer`](super::Transfer) harms no other call.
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
            /// [`Invalid`](super::Error::Invalid) if the range is not in the region, or that lacks
            /// `Access::READ`.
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
            /// In a cluster they have to be in one slot, unlike those of [`get_batch`](Self::get_batch).
            ///
            /// # Cancel safety
            ///
            /// As for [`get_into`](Self::get_into).
            pub async fn mget_into<'a>(
                &self,
                items: impl IntoIterator<Item = (impl ToArg, &'a Region, impl RangeBounds<usize>)>,
            ) -> Result<Vec<Result<Option<usize>>>> {
                self.ship_whole(shipment(Verb::GetAll, items)?).await
            }

            /// [`set_from`](Self::set_from) for up to 16,384 keys, at one moment. In a cluster they
            /// have to be in one slot, unlike those of [`set_batch`](Self::set_batch).
            ///
            /// # Cancel safety
            ///
            /// As for [`get_into`](Self::get_into). All of the keys are set, or none.
            pub async fn mset_from<'a>(
                &self,
                items: impl IntoIterator<Item = (impl ToArg, &'a Region, impl RangeBounds<usize>)>,
            ) -> Result<()> {
                let receipt = self.ship_whole(shipment(Verb::SetAll, items)?).await?;
                receipt.into_iter().try_for_each(|outcome| outcome.map(drop))
            }
        }
    )*};
}

direct_calls!(Client, SendClient);
