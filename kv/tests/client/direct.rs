//! `get_into` and `set_from`: direct over a fabric, and through the stream anywhere else.

use std::pin::pin;
use std::time::Duration;

use anyhow::{Result, ensure};
use futures::future::{join, join3, try_join};
use futures::poll;
use rdma_kv::client::{Client, Command, Error};
use rdma_kv::fabric::{Access, Region, devices};
use rdma_kv::time::{sleep, timeout};
use rdma_kv::{block_on, yield_now};
use rdma_kv_benches::{Endpoint, Server};

use crate::{count, everywhere, noise, on_each_fabric, ours};

const MIB: usize = 1 << 20;

fn region_of(bytes: &[u8]) -> Result<Region> {
    let region = Region::new(bytes.len(), Access::READ | Access::WRITE)?;
    region.write(0, bytes);
    Ok(region)
}

fn contents(region: &Region) -> Vec<u8> {
    let mut bytes = vec![0; region.len()];
    region.read(0, &mut bytes);
    bytes
}

everywhere!();

fn exercise(endpoint: Endpoint) -> Result<()> {
    block_on(async {
        let client = Client::connect(&endpoint.url()).await?;
        values_of_each_size_land_in_their_range(&client).await?;
        a_batch_has_an_outcome_for_each_key(&client).await?;
        commands_keep_their_order(&client).await?;
        // On every transport, whether or not it has any use for one.
        let (region, value) = (region_of(&[0; 6])?, b"abc");
        let _grant = client.grant(&region).await?;
        client.set("k", value).await?;
        ensure!(
            client.get_into("k", &region, 3..).await? == Some(3)
                && contents(&region)[3..] == *value
        );
        Ok(())
    })?
}

async fn values_of_each_size_land_in_their_range(client: &Client) -> Result<()> {
    for len in [0, 1, 16_384, 65_535, 65_536, 4 * MIB + 1] {
        let (value, target) = (noise(len + 3), region_of(&vec![7; len + 10])?);
        client.set_from("k", &region_of(&value)?, 3..).await?;
        assert_eq!(client.get_into("k", &target, 5..).await?, Some(len));
        assert!(contents(&target) == [&[7; 5], &value[3..], &[7; 5]].concat(), "{len} bytes");
    }
    Ok(())
}

async fn a_batch_has_an_outcome_for_each_key(client: &Client) -> Result<()> {
    let (source, target) = (region_of(b"abcdef")?, region_of(b"........")?);
    client.mset_from([("a", &source, 0..2), ("b", &source, 2..6)]).await?;
    client.call::<()>(Command::new("RPUSH").args(["list", "x"])).await?;
    let keys = [("a", 0..3), ("none", 3..4), ("b", 4..7), ("list", 7..8)];
    let outcomes = client.mget_into(keys.map(|(key, range)| (key, &target, range))).await?;
    assert!(
        matches!(
            outcomes[..],
            [Ok(Some(2)), Ok(None), Err(Error::TooSmall { needed: 4, .. }), Ok(None)]
        ),
        "{outcomes:?}"
    );
    assert_eq!(contents(&target), b"ab......");

    let read_only = Region::new(8, Access::READ)?;
    assert!(matches!(client.get_into("a", &read_only, ..).await, Err(Error::Invalid(_))));
    assert!(matches!(client.set_from("a", &source, ..7).await, Err(Error::Invalid(_))));
    Ok(())
}

async fn commands_keep_their_order(client: &Client) -> Result<()> {
    let (value, target) = (noise(MIB), region_of(&vec![0; MIB + 1])?);
    let (source, append) = (region_of(&value)?, Command::new("APPEND").args(["o", "!"]));
    let ((set, len), (found, deleted, gone)) = join(
        join(client.set_from("o", &source, ..), client.call::<usize>(append)),
        join3(
            client.get_into("o", &target, ..),
            client.call::<usize>(Command::new("DEL").arg("o")),
            client.get_into("o", &target, ..),
        ),
    )
    .await;
    assert_eq!((set?, len?, found?, deleted?, gone?), ((), MIB + 1, Some(MIB + 1), 1, None));
    assert!(contents(&target) == [&value[..], b"!"].concat());
    Ok(())
}

fn nothing_is_copied(server: &Server, endpoint: Endpoint) -> Result<()> {
    block_on(async {
        let (client, region) = (Client::connect(&endpoint.url()).await?, region_of(&noise(MIB))?);
        let _grant = client.grant(&region).await?;
        client.set_from("k", &region, ..).await?;
        client.get_into("k", &region, ..).await?;
        ensure!(client.get("k").await?.is_some_and(|value| value == noise(MIB)));
        Ok(())
    })??;
    // Unless the device has no windows, and so has to.
    let must_copy = matches!(endpoint, Endpoint::Rdma(_)) && !devices()?[0].memory_windows;
    let (in_place, copied) = if must_copy { (0, 3 * MIB) } else { (3 * MIB, 0) };
    assert_eq!(count(server, "large_value_bytes_in_place")?, in_place);
    assert_eq!(count(server, "large_value_bytes_copied")?, copied);
    Ok(())
}

fn a_cancelled_call_leaves_the_region_alone(server: &Server, endpoint: Endpoint) -> Result<()> {
    block_on(async {
        let (client, region) = (Client::connect(&endpoint.url()).await?, region_of(&noise(MIB))?);
        client.set_from("k", &region, ..).await?;
        // At each step of the call, and then at some moments during the transfer.
        for steps in 0..16 {
            let is_get = steps % 2 == 0;
            {
                let mut call = pin!(async {
                    match is_get {
                        true => client.get_into("k", &region, ..).await.map(drop),
                        false => client.set_from("k", &region, ..).await,
                    }
                });
                region.write(0, &noise(MIB));
                let _ = poll!(&mut call);
                match steps / 2 {
                    steps @ ..4 => {
                        for _ in 0..steps {
                            yield_now().await
                        }
                    }
                    steps => sleep(Duration::from_micros(30 << steps)).await,
                }
            }
            region.write(0, &vec![9; MIB]);
            // The server may have tried the dead key, and that ends the connection.
            if client.ping().await.is_err() {
                client.ping().await?;
            }
            ensure!(contents(&region) == vec![9; MIB], "written to after {steps} steps");
            ensure!(client.get("k").await?.is_some_and(|it| it == noise(MIB)), "{steps} steps");
        }
        server.ask("PING").map(drop)
    })?
}

fn a_store_reads_what_the_fetch_before_it_has_written(
    server: &Server,
    endpoint: Endpoint,
) -> Result<()> {
    // More than the server sends in one turn, so the reads could overtake its end.
    const LEN: usize = 9 * MIB;
    server.ask(&format!("SETRANGE from {} x", LEN - 1))?;
    block_on(async {
        let (client, region) = (Client::connect(&endpoint.url()).await?, region_of(&vec![0; LEN])?);
        let _grant = client.grant(&region).await?;
        try_join(client.get_into("from", &region, ..), client.set_from("to", &region, LEN - 1..))
            .await?;
        ensure!(client.get("to").await?.is_some_and(|it| it[..] == *b"x"));
        Ok(())
    })?
}

fn a_lasting_grant_outlasts_a_dropped_call_and_is_made_again_after_a_loss(
    server: &Server,
    endpoint: Endpoint,
) -> Result<()> {
    block_on(async {
        let (client, region) = (Client::connect(&endpoint.url()).await?, region_of(b"abc___")?);
        let (grant, id) =
            (client.grant(&region).await?, || client.call::<u64>(Command::new("CLIENT").arg("ID")));
        let first = id().await?;
        client.set_from("k", &region, ..3).await?;
        {
            let mut call = pin!(client.get_into("k", &region, 3..));
            let _ = poll!(&mut call);
            yield_now().await;
        }
        ensure!(id().await? == first && contents(&region) == b"abcabc");

        server.ask(&format!("CLIENT KILL ID {first}"))?;
        while id().await.is_err() {}
        ensure!(
            client.get_into("k", &region, 1..).await? == Some(3) && contents(&region) == b"aabcbc"
        );
        ensure!(server.ask("INFO commandstats")?.contains("cmdstat_getinto:calls=2,"));

        // Without it, a dropped call's access ends with the call again.
        drop(grant);
        server.process().set_paused(true)?;
        ensure!(
            timeout(Duration::from_millis(50), client.get_into("k", &region, ..)).await.is_err()
        );
        server.process().set_paused(false)?;
        while id().await.is_err() {}
        ensure!(contents(&region) == b"aabcbc");
        Ok(())
    })?
}

fn a_call_that_is_dropped_after_its_answer_harms_no_other(
    server: &Server,
    endpoint: Endpoint,
) -> Result<()> {
    server.ask("SET k v")?;
    block_on(async {
        let (client, region) = (Client::connect(&endpoint.url()).await?, region_of(b"_")?);
        let id = || client.call::<u64>(Command::new("CLIENT").arg("ID"));
        let first = id().await?;
        {
            let mut call = pin!(client.get_into("k", &region, ..));
            let _ = poll!(&mut call);
            // Its reply comes before this one. The next poll starts to release its grant.
            id().await?;
            let _ = poll!(&mut call);
        }
        ensure!(id().await? == first);
        Ok(())
    })?
}

on_each_fabric!(
    nothing_is_copied,
    a_call_that_is_dropped_after_its_answer_harms_no_other,
    a_cancelled_call_leaves_the_region_alone,
    a_store_reads_what_the_fetch_before_it_has_written,
    a_lasting_grant_outlasts_a_dropped_call_and_is_made_again_after_a_loss
);

#[test]
fn the_commands_need_negotiating_and_a_real_grant() -> Result<()> {
    let server = ours(None, &[])?;
    let refusal = server.ask("GETINTO k 0 1 1").unwrap_err().to_string();
    assert!(refusal.contains("direct transfer has not been negotiated"), "{refusal}");
    server.ask("SET k v")?;
    block_on(async {
        let client = Client::connect(&server.shm().url()).await?;
        let call = |line: &str| {
            let (name, args) = line.split_once(' ').unwrap();
            client.call::<()>(Command::new(name).args(args.split(' ')))
        };
        let malformed =
            ["GETINTO k 0 1 1 k", "GETINTO k -1 1 1", "SETFROM k 18446744073709551615 2 1"];
        for line in malformed.into_iter().chain(["SETFROM k 0 9999999999 1"]) {
            assert!(matches!(call(line).await, Err(Error::Server(_))), "{line}");
        }
        for line in ["GETINTO k 0 1 12345", "SETFROM k 0 1 12345"] {
            assert!(matches!(call(line).await, Err(Error::Unanswered(_))), "{line}");
        }
        ensure!(client.get("k").await?.is_some_and(|value| value[..] == *b"v"));
        Ok(())
    })?
}
