//! Whether data arrives whole, on each of the paths that it can take.

use std::time::Duration;

use futures::FutureExt;
use futures::future::try_join_all;
use rdma_kv::Client;
use rdma_kv::client::{Command, Options};
use rdma_kv::fabric::{Access, Region};
use rdma_kv::time::{sleep, timeout};

use super::{SelfTest, intruder, report};
use crate::Result;

/// Long enough for an emulated device on a lossy link.
const PATIENCE: Duration = Duration::from_secs(180);

/// On both sides of each size at which a value takes another path.
const SIZES: [usize; 8] = [0, 1, 96, 221, 16 << 10, (64 << 10) - 1, 64 << 10, (2 << 20) + 1];

/// Returns whether they all pass.
pub(super) async fn run_all(test: &SelfTest, peer: &str) -> Result<bool> {
    let options = &test.options(peer);
    let checks = [
        ("pipelined commands", pipeline(options).boxed_local()),
        ("values through the stream", stream(options).boxed_local()),
        ("direct transfer, granted for each call", direct(options, false).boxed_local()),
        ("direct transfer, with a lasting grant", direct(options, true).boxed_local()),
        ("full sync", full_sync(test, peer).boxed_local()),
        ("this host refuses a released key", intruder::released_key(test, peer).boxed_local()),
        (
            "this host refuses another connection's key",
            intruder::key_of_another(test, peer).boxed_local(),
        ),
        (
            "the other host refuses another connection's key",
            intruder::buffer_of_another(test, peer).boxed_local(),
        ),
    ];
    let mut passed = true;
    for (name, check) in checks {
        let outcome = timeout(PATIENCE, check).await.unwrap_or_else(|late| Err(late.into()));
        passed &= report(name, outcome.map(|()| String::new()))?;
    }
    Ok(passed)
}

/// The same bytes for the same arguments, with no period that could hide a misplaced piece.
fn noise(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed ^ len as u64).fill(&mut bytes);
    bytes
}

fn same(found: Option<&[u8]>, expected: &[u8]) -> Result {
    match found {
        Some(found) if found == expected => Ok(()),
        _ => Err(format!("a value of {} bytes has come back changed", expected.len()).into()),
    }
}

async fn pipeline(options: &Options) -> Result {
    let client = Client::connect_with(options.clone()).await?;
    client.del(["count"]).await?;
    let counts = try_join_all((0..3000).map(|_| client.incr_by("count", 1))).await?;
    counts.into_iter().eq(1..=3000).then_some(()).ok_or("the replies are out of order".into())
}

async fn stream(options: &Options) -> Result {
    let client = Client::connect_with(options.clone()).await?;
    for value in SIZES.map(|len| noise(len, 1)) {
        client.set("stream", &value).await?;
        same(client.get("stream").await?.as_deref(), &value)?;
    }
    Ok(())
}

async fn direct(options: &Options, is_lasting: bool) -> Result {
    let client = Client::connect_with(options.clone()).await?;
    let region = Region::relaxed(SIZES.iter().sum(), Access::READ | Access::WRITE)?;
    let _grant = if is_lasting { Some(client.grant(&region).await?) } else { None };
    let (bytes, mut end) = (noise(region.len(), 2 + u64::from(is_lasting)), 0);
    let items = SIZES.map(|len| {
        end += len;
        (format!("direct:{len}"), &region, end - len..end)
    });

    region.write(0, &bytes);
    client.mset_from(items.clone()).await?;
    region.write(0, &vec![0; bytes.len()]);
    for outcome in client.mget_into(items).await? {
        outcome?;
    }
    let mut found = vec![0; bytes.len()];
    region.read(0, &mut found);
    same(Some(&found), &bytes)
}

async fn full_sync(test: &SelfTest, peer: &str) -> Result {
    let value = noise(1 << 20, 4);
    Client::connect_with(test.options(peer)).await?.set("synced", &value).await?;

    let folder = tempfile::tempdir()?;
    let settings = [("rdma-port", "0"), ("repl-transport", "rdma")];
    let (replica, own) = test.start_server(folder.path(), &settings).await?;
    let client = Client::connect_with(own).await?;
    client.call::<()>(Command::new("REPLICAOF").arg(peer).arg(u32::from(test.port))).await?;
    let state = || client.call::<String>(Command::new("INFO").arg("replication"));
    while !state().await?.contains("master_link_status:up") {
        sleep(Duration::from_millis(50)).await;
    }
    same(client.get("synced").await?.as_deref(), &value)?;
    Ok(replica.shutdown().await?)
}
