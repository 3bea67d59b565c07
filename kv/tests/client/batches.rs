//! Batches, from and into the program's own memory.

#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use futures::executor;
use futures::future::join;
use rdma_kv::block_on;
use rdma_kv::client::{Batch, Client, Command, Error, Options, SendClient, SetOptions};
use rdma_kv::fabric::{Access, Region};
use rdma_kv::time::{sleep, timeout};
use rdma_kv_benches::{Endpoint, Server};

use crate::{count, everywhere, noise, on_each_fabric, ours};

const MIB: usize = 1 << 20;

pub(crate) fn own(mut memory: Vec<u8>) -> Result<Region> {
    let (start, len) = (memory.as_mut_ptr(), memory.len());
    // SAFETY: the vector is moved in as the owner.
    Ok(unsafe { Region::from_raw_parts(start, len, Access::READ | Access::WRITE, memory) }?)
}

pub(crate) fn contents(region: &Region, range: Range<usize>) -> Vec<u8> {
    let mut bytes = vec![0; range.len()];
    region.read(range.start, &mut bytes);
    bytes
}

pub(crate) fn batch<K: ToString, R: IntoIterator<Item = Range<usize>>>(
    region: &Region,
    items: impl IntoIterator<Item = (K, R)>,
) -> Batch {
    let mut batch = Batch::new();
    for (key, ranges) in items {
        batch.push(key.to_string(), ranges.into_iter().map(|range| (region, range))).unwrap();
    }
    batch
}

/// Keys from 0 on, each with the next `len` bytes.
fn chunks(region: &Region, keys: usize, len: usize) -> Batch {
    batch(region, (0..keys).map(|n| (n, Some(n * len..(n + 1) * len))))
}

pub(crate) fn all<T>(outcomes: Vec<Result<T, Error>>) -> Result<Vec<T>> {
    Ok(outcomes.into_iter().collect::<Result<_, _>>()?)
}

everywhere!();

fn exercise(endpoint: Endpoint) -> Result<()> {
    block_on(async {
        let client = Client::connect(&endpoint.url()).await?;
        for is_granted in [true, false] {
            client.call::<()>(Command::new("FLUSHALL")).await?;
            let region = own(noise(MIB))?;
            let _grant = if is_granted { Some(client.grant(&region).await?) } else { None };
            scattered_values_go_whole(&client, &region).await?;
            each_key_has_its_outcome(&client, &region).await?;
        }
        Ok(())
    })?
}

async fn scattered_values_go_whole(client: &Client, region: &Region) -> Result<()> {
    for seed in 0..8 {
        let mut random = fastrand::Rng::with_seed(seed);
        let len = [0, 1, 20_000, 200_000][seed as usize % 4];
        // They cover `len` bytes from `start` on, in any order, and some may be empty.
        let mut cut = |start: usize, len: usize| {
            let mut cuts = Vec::from_iter(
                (0..random.usize(..5)).map(|_| random.usize(..=len)).chain([0, len]),
            );
            cuts.sort();
            let mut ranges = Vec::from_iter(cuts.windows(2).map(|it| start + it[0]..start + it[1]));
            random.shuffle(&mut ranges);
            ranges
        };
        let (from, to) = (cut(3, len), cut(MIB / 2, len + 9));
        let gather = |ranges: &[Range<usize>]| {
            Vec::from_iter(ranges.iter().flat_map(|it| contents(region, it.clone())))
        };
        let (value, before) = (gather(&from), gather(&to));
        ensure!(
            all(client.set_batch(batch(region, [("k", from)]), SetOptions::new()).await)? == [true]
        );
        ensure!(client.get("k").await?.is_some_and(|it| it == value), "seed {seed}");
        ensure!(all(client.get_batch(batch(region, [("k", to.clone())])).await)? == [Some(len)]);
        ensure!(gather(&to) == [&value, &before[len..]].concat(), "seed {seed}");
    }
    Ok(())
}

async fn each_key_has_its_outcome(client: &Client, region: &Region) -> Result<()> {
    region.write(0, b"abcdef........");
    client.set("old", vec![b'x'; 100_000]).await?;
    client.call::<()>(Command::new("RPUSH").args(["list", "x"])).await?;
    let options = SetOptions::new().only_if_new().ttl(Duration::from_secs(100));
    let items = [("new", Some(0..2)), ("old", Some(2..6)), ("list", Some(2..6)), ("empty", None)];
    assert_eq!(
        all(client.set_batch(batch(region, items), options).await)?,
        [true, false, false, true]
    );
    let ttl = async |key| client.call::<i64>(Command::new("TTL").arg(key)).await;
    ensure!(ttl("new").await? > 50 && ttl("old").await? == -1);
    for lease in [None, Some(Duration::from_secs(1))] {
        assert_eq!(client.exists_each(["new", "none", "list"], lease).await?, [true, false, true]);
    }

    let items = [("none", 6..7), ("old", 7..10), ("list", 10..11), ("new", 11..14)];
    let mut wanted = batch(region, items.map(|(key, range)| (key, Some(range))));
    wanted.push("new", [(&Region::new(8, Access::READ)?, ..)])?;
    wanted.push("empty", [(region, ..0)])?;
    let outcomes = client.get_batch(wanted).await;
    assert!(
        matches!(
            outcomes[..],
            [
                Ok(None),
                Err(Error::TooSmall { needed: 100_000, .. }),
                Ok(None),
                Ok(Some(2)),
                Err(Error::Invalid(_)),
                Ok(Some(0))
            ]
        ),
        "{outcomes:?}"
    );
    assert_eq!(contents(region, 0..14), b"abcdef.....ab.");
    ensure!(client.get_batch(Batch::new()).await.is_empty());
    ensure!(matches!(Batch::new().push("k", [(region, ..=MIB)]), Err(Error::Invalid(_))));
    Ok(())
}

fn any_thread_spreads_a_batch_over_connections_with_no_copy(
    server: &Server,
    endpoint: Endpoint,
) -> Result<()> {
    fn sendable<T: Send>(future: T) -> T {
        future
    }
    executor::block_on(async {
        let client =
            SendClient::connect_with(endpoint.url().parse::<Options>()?.connections(3)).await?;
        let (source, target) = (own(noise(3 * MIB))?, own(vec![0; 3 * MIB])?);
        let grants = [sendable(client.grant(&source)).await?, client.grant(&target).await?];
        ensure!(grants.iter().all(|grant| grant.obstacle().is_none()));
        let set = || client.set_batch(chunks(&source, 6, MIB / 2), SetOptions::new().only_if_new());
        assert_eq!([all(set().await)?, all(set().await)?], [[true; 6], [false; 6]]);
        // Or one connection might be free again before the next command is given out.
        server.process().set_paused(true)?;
        let transfer = client.get_batch(chunks(&target, 6, MIB / 2));
        server.process().set_paused(false)?;
        all(sendable(transfer).await)?;
        ensure!(sendable(client.exists_each([5, 6], None)).await? == [true, false]);
        ensure!(contents(&target, 0..3 * MIB) == noise(3 * MIB));
        let clients = server.ask("CLIENT LIST")?;
        assert_eq!(
            (clients.matches("cmd=getinto").count(), clients.matches("cmd=mexists").count()),
            (2, 1)
        );
        // The values of keys that existed were not even read.
        let moved = count(server, "large_value_bytes_in_place")?
            + count(server, "large_value_bytes_copied")?;
        assert_eq!(moved, 6 * MIB);

        sendable(client.set_from("k", &source, ..5)).await?;
        assert_eq!(sendable(client.get_into("k", &target, 7..)).await?, Some(5));
        let traffic = client.traffic();
        assert_eq!((traffic.direct_bytes, traffic.copied_bytes), (6 * MIB as u64 + 10, 0));
        Ok(())
    })
}

fn a_cancelled_transfer_ends_before_it_resolves_and_others_go_on(
    server: &Server,
    endpoint: Endpoint,
) -> Result<()> {
    block_on(async {
        let (client, region) = (Client::connect(&endpoint.url()).await?, own(noise(MIB))?);
        let (_grant, id) =
            (client.grant(&region).await?, || client.call::<u64>(Command::new("CLIENT").arg("ID")));
        all(client.set_batch(chunks(&region, 1, MIB), SetOptions::new()).await)?;
        let first = id().await?;

        // With another call behind it, it waits for its answer, however long that takes.
        server.process().set_paused(true)?;
        let mut transfer = client.get_batch(chunks(&region, 1, MIB));
        sleep(Duration::from_millis(50)).await;
        let give_up = async {
            sleep(Duration::from_millis(50)).await;
            transfer.cancel();
            ensure!(timeout(Duration::from_secs(1), &mut transfer).await.is_err());
            server.process().set_paused(false)?;
            all(transfer.await)
        };
        let (other, outcomes) = join(id(), give_up).await;
        ensure!(other? == first && outcomes? == [Some(MIB)]);

        // Alone, it is cut off. A call that is made meanwhile goes over the next connection.
        for is_get in [true, false] {
            // So that the region is open on this connection, and the transfer is sent.
            all(client.get_batch(chunks(&region, 1, MIB)).await)?;
            let before = id().await?;
            server.process().set_paused(true)?;
            let mut get = is_get.then(|| client.get_batch(chunks(&region, 1, MIB)));
            let mut set =
                (!is_get).then(|| client.set_batch(chunks(&region, 1, MIB), SetOptions::new()));
            sleep(Duration::from_millis(50)).await;
            get.iter_mut().for_each(|it| it.cancel());
            set.iter_mut().for_each(|it| it.cancel());
            sleep(Duration::from_millis(50)).await;
            let reuse = async {
                let error = match (get, set) {
                    (Some(get), _) => get.await.remove(0).err(),
                    (_, set) => set.unwrap().await.remove(0).err(),
                };
                region.write(0, &vec![9; MIB]);
                server.process().set_paused(false).map(|()| error)
            };
            let (later, error) = join(id(), reuse).await;
            ensure!(later? != before && matches!(error?, Some(Error::Unanswered(_))));
            sleep(Duration::from_millis(100)).await;
            ensure!(contents(&region, 0..MIB) == vec![9; MIB]);
            ensure!(client.get("0").await?.is_some_and(|it| it == noise(MIB)));
        }
        Ok(())
    })?
}

fn a_transfer_that_has_timed_out_leaves_its_memory_alone(
    server: &Server,
    endpoint: Endpoint,
) -> Result<()> {
    server.ask(&format!("SETRANGE 0 {} x", MIB - 1))?;
    executor::block_on(async {
        let options = endpoint.url().parse::<Options>()?.timeout(Some(Duration::from_secs(2)));
        let (client, region) = (SendClient::connect_with(options).await?, own(vec![9; MIB])?);
        let _grant = client.grant(&region).await?;
        server.process().set_paused(true)?;
        let outcomes = client.get_batch(chunks(&region, 1, MIB)).await;
        ensure!(matches!(outcomes[..], [Err(Error::Unanswered(_))]), "{outcomes:?}");
        server.process().set_paused(false)?;
        client.ping().await?;
        std::thread::sleep(Duration::from_millis(100));
        ensure!(contents(&region, 0..MIB) == vec![9; MIB]);
        ensure!(all(client.get_batch(chunks(&region, 1, MIB)).await)? == [Some(MIB)]);
        ensure!(client.traffic().copied_bytes == 0);
        Ok(())
    })
}

on_each_fabric!(
    any_thread_spreads_a_batch_over_connections_with_no_copy,
    a_cancelled_transfer_ends_before_it_resolves_and_others_go_on,
    a_transfer_that_has_timed_out_leaves_its_memory_alone
);

#[test]
fn a_batch_may_be_larger_than_any_command() -> Result<()> {
    const KEYS: usize = 50_000;
    let server = ours(None, &["--client-query-buffer-limit", "20mb"])?;
    for endpoint in [server.shm(), server.tcp()] {
        block_on(async {
            let (client, region) = (Client::connect(&endpoint.url()).await?, own(noise(48 * MIB))?);
            let _grant = client.grant(&region).await?;
            for (keys, len) in [(KEYS, 7), (12, 4 * MIB)] {
                all(client.set_batch(chunks(&region, keys, len), SetOptions::new()).await)?;
                region.write(0, &vec![0; keys * len]);
                ensure!(
                    all(client.get_batch(chunks(&region, keys, len)).await)?
                        == vec![Some(len); keys]
                );
                ensure!(contents(&region, 0..48 * MIB) == noise(48 * MIB));
            }
            Ok(())
        })??;
    }
    Ok(())
}

#[test]
fn a_value_may_lie_across_the_pieces_of_a_pool() -> Result<()> {
    const GIB: usize = 1 << 30;
    let server = ours(None, &[])?;
    block_on(async {
        let (client, region) =
            (Client::connect(&server.shm().url()).await?, own(vec![0; 2 * GIB + MIB])?);
        let _grant = client.grant(&region).await?;
        region.write(GIB - 100, &noise(MIB));
        client.set_from("k", &region, GIB - 100..GIB - 100 + MIB).await?;
        ensure!(client.get_into("k", &region, 2 * GIB - 5..).await? == Some(MIB));
        ensure!(contents(&region, 2 * GIB - 5..2 * GIB - 5 + MIB) == noise(MIB));
        ensure!(client.traffic().copied_bytes == 0);
        Ok(())
    })?
}

#[test]
fn malformed_layouts_are_refused_before_any_memory_is_touched() -> Result<()> {
    let server = ours(None, &[])?;
    let refusal = server.ask("GETINTOV 1 k 0").unwrap_err().to_string();
    assert!(refusal.contains("has not been negotiated"), "{refusal}");
    block_on(async {
        let client = Client::connect(&server.shm().url()).await?;
        for (line, cause) in [
            ("GETINTOV 0 k 0", "numkeys"),
            ("GETINTOV 9 k 0", "syntax"),
            ("GETINTOV 2 a b 0", "syntax"),
            ("GETINTOV 1 k 2 0 1 1", "syntax"),
            ("GETINTOV 1 k 0 NX", "syntax"),
            ("GETINTOV 1 k 65537", "65536 ranges"),
            ("SETFROMV 1 k 18446744073709551615", "65536 ranges"),
            ("SETFROMV 1 k 1 0 1 4294967296", "not an integer"),
            ("SETFROMV 1 k 1 0 1 1 XX", "syntax"),
            ("SETFROMV 1 k 1 0 1 1 PX 0", "invalid expire time"),
            ("SETFROMV 1 k 2 0 18446744073709551615 1 0 2 1", "proto-max-bulk-len"),
        ] {
            let (name, args) = line.split_once(' ').unwrap();
            let outcome = client.call::<()>(Command::new(name).args(args.split(' '))).await;
            assert!(
                matches!(&outcome, Err(Error::Server(text)) if text.contains(cause)),
                "{line}: {outcome:?}"
            );
        }
        Ok(())
    })?
}

#[test]
fn a_batch_may_need_more_grants_than_a_connection_has() -> Result<()> {
    let server = ours(None, &[])?;
    block_on(async {
        let client = Client::connect(&server.shm().url()).await?;
        let regions =
            (0..600).map(|_| Region::new(1, Access::READ)).collect::<Result<Vec<_>, _>>()?;
        let mut batch = Batch::new();
        batch.push("k", regions.iter().map(|region| (region, ..)))?;
        // So that both are under way at once.
        server.ask("CLIENT PAUSE 300")?;
        let set = || client.set_batch(batch.clone(), SetOptions::new());
        let (first, second) = join(set(), set()).await;
        ensure!(all(first)? == [true] && all(second)? == [true]);
        ensure!(client.traffic().copied_bytes == 600);
        Ok(())
    })?
}

#[test]
fn a_value_that_is_refused_before_it_has_been_sent_lets_go_of_its_memory() -> Result<()> {
    let server = ours(None, &["--proto-max-bulk-len", "1mb"])?;
    block_on(async {
        let client = Client::connect(&server.tcp().url()).await?;
        let (mut memory, token) = (vec![0; 64 * MIB], Arc::new(()));
        let (start, owner) = (memory.as_mut_ptr(), (memory, token.clone()));
        // SAFETY: the vector is moved in with the owner.
        let region = unsafe { Region::from_raw_parts(start, 64 * MIB, Access::READ, owner) }?;
        let error =
            client.set_batch(chunks(&region, 1, 64 * MIB), SetOptions::new()).await.remove(0);
        drop(region);
        assert!(
            matches!(error, Err(Error::Unanswered(_))) && Arc::strong_count(&token) == 1,
            "{error:?}"
        );
        Ok(())
    })?
}
