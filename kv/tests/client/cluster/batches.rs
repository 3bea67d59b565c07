//! Batches whose keys are all over a cluster.

use std::time::Duration;

use anyhow::Result;
use rdma_kv::block_on;
use rdma_kv::client::{Batch, Client, Error, Options, SendClient, SetOptions, Traffic};
use rdma_kv::fabric::{Access, Region, usage};

use super::calls::transports;
use super::fleet::{Fleet, tag};
use crate::batches::{all, batch, contents, own};
use crate::noise;

/// Each key with the next `len` bytes, from `start` on.
pub(super) fn placed(region: &Region, keys: &[String], start: usize, len: usize) -> Batch {
    let place = |n: usize| Some(start + n * len..start + (n + 1) * len);
    batch(region, keys.iter().enumerate().map(|(n, key)| (key, place(n))))
}

/// Stores the first half of `region` under these keys, and loads it into the second.
pub(super) async fn round_trip(
    client: &SendClient,
    region: &Region,
    keys: &[String],
) -> Result<()> {
    let (half, len) = (region.len() / 2, region.len() / 2 / keys.len());
    region.write(half, &vec![0; half]);
    let stored = all(client.set_batch(placed(region, keys, 0, len), SetOptions::new()).await)?;
    assert_eq!(stored, vec![true; keys.len()]);
    let loaded = all(client.get_batch(placed(region, keys, half, len)).await)?;
    assert_eq!(loaded, vec![Some(len); keys.len()]);
    let moved = len * keys.len();
    assert!(contents(region, 0..moved) == contents(region, half..half + moved));
    Ok(())
}

pub(super) async fn are_split(fleet: &Fleet, options: &Options) -> Result<Traffic> {
    fleet.flush()?;
    let client = SendClient::connect_with(options.clone().connections(2)).await?;
    // Some share a slot, and so a command.
    let keys = Vec::from_iter((0..200).map(|n| format!("{{{}}}{n}", n % 150)));
    let (lent, passing) =
        (own(noise(2 << 20))?, Region::new(1 << 20, Access::READ | Access::WRITE)?);
    let _grant = client.grant(&lent).await?;
    passing.write(0, &noise(1 << 19));
    round_trip(&client, &passing, &keys).await?;
    round_trip(&client, &lent, &keys).await?;

    let some = ["none".into(), keys[0].clone(), "new".into(), keys[150].clone()];
    let only_new = SetOptions::new().only_if_new();
    let stored = client.set_batch(placed(&lent, &some[1..], 0, 9), only_new).await;
    assert_eq!(all(stored)?, [false, true, false]);
    let lease = Some(Duration::from_secs(1));
    assert_eq!(client.exists_each(&some, lease).await?, [false, true, true, true]);
    let loaded = client.get_batch(placed(&lent, &some, 0, 9)).await;
    assert!(
        matches!(
            loaded[..],
            [Ok(None), Err(Error::TooSmall { .. }), Ok(Some(9)), Err(Error::TooSmall { .. })]
        ),
        "{loaded:?}"
    );

    client.mset_from([(&keys[1], &lent, 0..3), (&keys[151], &lent, 3..5)]).await?;
    assert_eq!(client.get_into(&keys[151], &lent, ..9).await?, Some(2));
    let apart = client.mget_into([(tag(0, 0), &lent, 0..1), (tag(0, 1), &lent, 1..2)]).await;
    assert!(
        matches!(&apart, Err(Error::Server(text)) if text.starts_with("CROSSSLOT")),
        "{apart:?}"
    );
    Ok(client.traffic())
}

/// The third node has no RDMA. The others have it on another address than the cluster knows.
pub(super) fn go_over_rdma(fleet: &Fleet) -> Result<()> {
    const POOL: usize = 32 << 20;
    block_on(async {
        let client = Client::connect(&fleet.nodes[0].endpoint().url()).await?;
        assert_eq!(transports(&client).await?, ["rdma", "rdma", "tcp"]);
        let (pool, before) = (own(vec![7; POOL])?, usage().pinned_bytes);
        let grant = client.grant(&pool).await?;
        assert_eq!(grant.obstacle().as_deref(), Some("a socket has no direct transfer"));

        let (keys, len) = (Vec::from_iter((0..30).map(|n| tag(n % 3, n))), 20_000);
        let value = noise(keys.len() * len);
        pool.write(0, &value);
        all(client.set_batch(placed(&pool, &keys, 0, len), SetOptions::new()).await)?;
        all(client.get_batch(placed(&pool, &keys, POOL / 2, len)).await)?;
        assert!(contents(&pool, POOL / 2..POOL / 2 + value.len()) == value);

        let (traffic, share) = (client.traffic(), 2 * value.len() as u64 / 3);
        assert_eq!((traffic.direct_bytes, traffic.copied_bytes), (2 * share, share));
        assert_eq!((usage().pinned_bytes - before) / POOL, 1);
        Ok(())
    })?
}
