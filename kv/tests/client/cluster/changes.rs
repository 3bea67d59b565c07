//! Slots that move and primaries that fail, while a client is at work.

use std::cell::Cell;
use std::time::Duration;

use anyhow::Result;
use futures::future::{try_join, try_join_all, try_join3};
use rdma_kv::block_on;
use rdma_kv::client::{Client, Command, Error, Options, Subscriber, Topic, Value};
use rdma_kv::time::sleep;

use super::batches::round_trip;
use super::calls::line;
use super::fleet::{Fleet, tag};
use super::tools::cli;
use crate::batches::own;
use crate::noise;

pub(super) fn are_followed(mut fleet: Fleet, has_shm: bool) -> Result<()> {
    let seed = if has_shm { fleet.nodes[0].shm() } else { fleet.nodes[0].tcp() };
    let options = seed.url().parse::<Options>()?.connect_timeout(Duration::from_secs(60));
    block_on(async {
        fleet.flush()?;
        let client = Client::connect_with(options.clone()).await?;
        half_a_slot_is_reached(&fleet, &client, &options).await?;
        no_write_is_lost_or_doubled_by_a_reshard(&fleet, &client).await?;
        the_seed_fails_over(&mut fleet, &client, &options).await?;
        assert_eq!(client.traffic().copied_bytes == 0, has_shm);
        Ok(())
    })?
}

async fn half_a_slot_is_reached(fleet: &Fleet, client: &Client, options: &Options) -> Result<()> {
    let tag = tag(1, 5);
    let keys = ["gone", "stays", "new"].map(|name| format!("{tag}{name}"));
    let mut subscriber = Subscriber::connect(options).await?;
    subscriber.subscribe(Topic::Shard, &tag).await?;
    client.mset([(&keys[0], 1), (&keys[1], 2)]).await?;
    let migration = fleet.migration(&tag, 1, 2)?;
    migration.carry(&keys[0])?;

    assert_eq!(client.incr_by(&keys[0], 1).await?, 2);
    let twice = vec![Command::new("INCR").arg(&keys[0]); 2];
    assert_eq!(client.transaction(twice).await?, [3, 4].map(Value::Integer));
    assert_eq!(client.exists_each(&keys, None).await?, [true, true, false]);
    assert_eq!(cli(fleet.nodes[0].tcp(), "-c", &format!("GET {}", keys[0]))?, "4\n");
    let region = own(noise(600_000))?;
    let _grant = client.grant(&region).await?;
    round_trip(&client.to_send(), &region, &keys).await?;
    client.set_from(&keys[0], &region, ..5).await?;
    assert_eq!(client.get_into(&keys[0], &region, ..9).await?, Some(5));

    // Only the end of the migration lets a command have keys from both sides.
    let refused = fleet.errors("TRYAGAIN")?;
    let both = async { Ok(client.mget(&keys[..2]).await?) };
    let finish = async {
        while fleet.errors("TRYAGAIN")? == refused {
            sleep(Duration::from_millis(1)).await;
        }
        migration.finish().await
    };
    assert!(try_join(both, finish).await?.0.iter().all(Option::is_some));

    let ended = subscriber.next().await.unwrap_err().to_string();
    assert!(ended.contains(&tag) && ended.contains("has moved"), "{ended}");
    subscriber.subscribe(Topic::Shard, &tag).await?;
    client.call::<()>(line("SPUBLISH").arg(&tag).arg("again")).await?;
    assert_eq!(subscriber.next().await?.payload, "again");
    Ok(())
}

async fn no_write_is_lost_or_doubled_by_a_reshard(fleet: &Fleet, client: &Client) -> Result<()> {
    let tags = Vec::from_iter((10..16).map(|nth| tag(2, nth)));
    let keys = |name: &str| Vec::from_iter((0..48).map(|n| format!("{}{name}{n}", tags[n % 6])));
    let (is_over, before) = (Cell::new(false), (fleet.errors("ASK")?, fleet.errors("MOVED")?));
    // Each reply shows that all the increments before it have run, once and in their order.
    let count = async |keys: &[String]| {
        let mut count = 0;
        while !is_over.get() {
            let adds = (0..3).flat_map(|_| keys).map(|key| Command::new("INCR").arg(key));
            let expected = (1..=3).flat_map(|n| vec![Value::Integer(count + n); keys.len()]);
            assert_eq!(client.pipeline(adds.collect()).await?, Vec::from_iter(expected));
            assert_eq!(client.incr_by(&keys[0], 0).await?, count + 3);
            count += 3;
        }
        anyhow::Ok(())
    };
    let transfer = async {
        let (region, client, keys) = (own(noise(96_000))?, client.to_send(), keys("value"));
        let _grant = client.grant(&region).await?;
        while !is_over.get() {
            round_trip(&client, &region, &keys).await?;
        }
        Ok(())
    };
    let reshard = async {
        for tag in &tags {
            sleep(Duration::from_millis(20)).await;
            fleet.migration(tag, 2, 1)?.finish().await?;
        }
        sleep(Duration::from_millis(20)).await;
        is_over.set(true);
        Ok(())
    };
    try_join3(try_join_all(keys("count").chunks(12).map(count)), transfer, reshard).await?;
    assert!(fleet.errors("ASK")? > before.0 && fleet.errors("MOVED")? > before.1);
    Ok(())
}

async fn the_seed_fails_over(fleet: &mut Fleet, client: &Client, options: &Options) -> Result<()> {
    let (key, region) = (tag(0, 20), own(noise(60_000))?);
    let _grant = client.grant(&region).await?;
    client.set(&key, 10).await?;
    assert_eq!(client.call::<usize>(line("WAIT 1 60000")).await?, 1);
    let mut subscriber = Subscriber::connect(&fleet.nodes[1].tcp().url().parse()?).await?;
    subscriber.subscribe(Topic::Shard, &key).await?;
    let blocked = client.call::<Value>(line("BLPOP").arg(tag(0, 21)).arg(0));
    let kill = async {
        while !fleet.nodes[0].ask("INFO clients")?.contains("blocked_clients:1") {
            sleep(Duration::from_millis(1)).await;
        }
        drop(fleet.nodes.remove(0));
        anyhow::Ok(())
    };
    let (blocked, killed) = futures::join!(blocked, kill);
    killed?;
    assert!(matches!(blocked, Err(Error::Unanswered(_))), "{blocked:?}");

    assert!(subscriber.next().await.unwrap_err().to_string().contains(&key));

    client.ping().await?;
    client.set(tag(1, 20), "the others go on").await?;
    let (keys, sender) = (Vec::from_iter((0..30).map(|n| tag(n % 3, 30 + n))), client.to_send());
    let promote = async {
        sleep(Duration::from_millis(300)).await;
        fleet.nodes[2].ask("CLUSTER FAILOVER TAKEOVER")
    };
    let add = async { Ok(client.incr_by(&key, 1).await?) };
    assert_eq!(try_join3(add, round_trip(&sender, &region, &keys), promote).await?.0, 11);

    let late = Client::connect_with(options.clone()).await?;
    assert_eq!(late.incr_by(&key, 1).await?, 12);
    subscriber.subscribe(Topic::Shard, &key).await?;
    let mut second = Subscriber::connect(options).await?;
    second.subscribe(Topic::Shard, &key).await?;
    assert_eq!(late.call::<usize>(line("SPUBLISH").arg(&key).arg("back")).await?, 2);
    assert_eq!(subscriber.next().await?, second.next().await?);
    Ok(())
}
