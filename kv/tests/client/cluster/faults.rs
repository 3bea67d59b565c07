//! Nodes that misbehave, or do what a real one does only at a rare moment.

use std::io::ErrorKind;
use std::time::{Duration, Instant};

use anyhow::Result;
use rdma_kv::client::{Batch, Client, Error, SetOptions, Value};
use rdma_kv::fabric::{Access, Region};
use rdma_kv::time::sleep;
use rdma_kv_benches::Endpoint;
use rdma_kv_protocol::internal::slot_of;

use super::calls::line;
use super::mock::{HANG_UP, Mock};
use super::tools::cli;

const LONG: Duration = Duration::from_secs(60);
const SHORT: Duration = Duration::from_millis(500);
const TRY_AGAIN: &str = "-TRYAGAIN Multiple keys request during rehashing of slot";
const DOWN: &str = "-CLUSTERDOWN The cluster is down";

fn redirect(code: &str, key: &str, to: &Mock) -> String {
    format!("-{code} {} :{}", slot_of(key.as_bytes()), to.port)
}

fn one_key() -> Result<Batch> {
    let mut batch = Batch::new();
    batch.push("k", [(&Region::new(1, Access::READ)?, ..)])?;
    Ok(batch)
}

#[rdma_kv::test]
async fn only_a_refusal_has_a_command_sent_again() -> Result<()> {
    let (seed, other) = (Mock::start(), Mock::start());
    let client = Client::connect_with(seed.options(LONG)).await?;
    seed.answer(&[
        DOWN,
        TRY_AGAIN,
        &redirect("ASK", "n", &other),
        HANG_UP,
        "-TRYAGAIN said a script",
    ]);
    other.answer(&["+OK", HANG_UP]);
    for _ in 0..2 {
        let lost = client.incr_by("n", 1).await;
        assert!(matches!(lost, Err(Error::Unanswered(_))), "{lost:?}");
    }
    assert!(matches!(client.incr_by("n", 1).await, Err(Error::Server(_))));
    assert_eq!(seed.take_log(), ["INCRBY n 1"; 5]);
    assert_eq!(other.take_log(), ["ASKING", "INCRBY n 1"]);

    seed.answer(&["+OK", "+QUEUED", HANG_UP, HANG_UP, "+OK"]);
    let lost = client.transaction(vec![line("INCR a")]).await;
    assert!(matches!(lost, Err(Error::Unanswered(_))), "{lost:?}");
    let lost = client.set_batch(one_key()?, SetOptions::new()).await;
    assert!(matches!(lost[..], [Err(Error::Unanswered(_))]), "{lost:?}");
    assert_eq!(seed.take_log(), ["MULTI", "INCR a", "EXEC", "SET k \0"]);

    // Without its `MULTI`, a transaction's commands have run by themselves.
    seed.answer(&["-NOPERM no", ":1", DOWN, "-ERR EXEC without MULTI"]);
    assert!(client.transaction(vec![line("INCR a"), line("INCR a")]).await.is_err());
    assert_eq!(seed.take_log().len(), 4);
    Ok(())
}

#[rdma_kv::test]
async fn a_pipeline_never_runs_a_keys_commands_out_of_order() -> Result<()> {
    let (seed, other) = (Mock::start(), Mock::start());
    let client = Client::connect_with(seed.options(LONG)).await?;
    seed.answer(&[DOWN, DOWN, ":1", ":2"]);
    let replies = client.pipeline(["INCR a", "INCR b", "DECR a"].map(line).into()).await?;
    assert_eq!(replies, [Value::Error(DOWN[1..].into()), Value::Integer(2), Value::Integer(1)]);
    assert_eq!(seed.take_log(), ["INCR a", "INCR b", "DECR a", "INCR b"]);

    // The second could run elsewhere at once, but has to wait for the first.
    seed.answer(&[TRY_AGAIN, &redirect("ASK", "a", &other), TRY_AGAIN, HANG_UP]);
    let lost = client.pipeline(["INCR a", "DECR a"].map(line).into()).await;
    assert!(matches!(lost, Err(Error::Unanswered(_))), "{lost:?}");
    assert_eq!((seed.take_log().len(), other.take_log().len()), (4, 0));
    Ok(())
}

#[rdma_kv::test]
async fn redirects_and_waits_come_to_an_end() -> Result<()> {
    let seed = Mock::start();
    seed.answer(&[&redirect("MOVED", "k", &seed)]);
    let circling = Client::connect_with(seed.options(LONG)).await?.get("k").await;
    assert!(matches!(&circling, Err(Error::Server(text)) if text.starts_with("MOVED")));
    assert_eq!(seed.take_log().len(), 1 + 16);

    let (client, began) = (Client::connect_with(seed.options(SHORT)).await?, Instant::now());
    seed.answer(&[DOWN]);
    assert!(matches!(client.get("k").await, Err(Error::Server(text)) if text == DOWN[1..]));
    assert!(began.elapsed() >= SHORT && seed.take_log().len() > 1);
    // The next call does not wait all over again.
    assert!(client.get("k").await.is_err());
    assert_eq!(seed.take_log().len(), 1);
    Ok(())
}

#[rdma_kv::test]
async fn a_pipeline_that_has_run_in_part_is_not_called_unsent() -> Result<()> {
    let (seed, frozen) = (Mock::start(), Mock::start());
    frozen.freeze();
    let client = Client::connect_with(seed.options(SHORT)).await?;
    seed.answer(&[":1", &redirect("ASK", "b", &frozen)]);
    let partly = client.pipeline(["INCR a", "INCR b"].map(line).into()).await;
    assert!(matches!(partly, Err(Error::Unanswered(_))), "{partly:?}");
    let wholly = client.pipeline(vec![line("INCR b")]).await;
    assert!(matches!(wholly, Err(Error::Unsent(_))), "{wholly:?}");
    Ok(())
}

#[rdma_kv::test]
async fn a_call_does_not_wait_for_a_frozen_node_that_has_been_replaced() -> Result<()> {
    let (seed, frozen) = (Mock::start(), Mock::start());
    seed.name_primary(&frozen, &[&seed]);
    frozen.freeze();
    let (client, began) = (Client::connect_with(seed.options(LONG)).await?, Instant::now());
    seed.name_primary(&seed, &[]);
    seed.answer(&[":1"]);
    assert_eq!(client.incr_by("n", 1).await?, 1);
    assert!(began.elapsed() < LONG / 2);
    Ok(())
}

#[rdma_kv::test]
async fn a_batch_that_waits_for_the_cluster_can_be_cancelled() -> Result<()> {
    let seed = Mock::start();
    let client = Client::connect_with(seed.options(LONG)).await?;
    seed.answer(&[DOWN]);
    let mut transfer = client.set_batch(one_key()?, SetOptions::new());
    while seed.take_log().is_empty() {
        sleep(Duration::from_millis(1)).await;
    }
    transfer.cancel();
    let outcomes = transfer.await;
    assert!(
        matches!(&outcomes[..], [Err(Error::Unsent(error))] if error.kind() == ErrorKind::Interrupted),
        "{outcomes:?}"
    );
    Ok(())
}

#[rdma_kv::test]
async fn a_malformed_map_is_an_error_and_replaces_no_good_one() -> Result<()> {
    let seed = Mock::start();
    let client = Client::connect_with(seed.options(SHORT)).await?;
    seed.answer(&[":1"]);
    for (reply, cause) in [
        (":1\r\n", "is no list"),
        ("*1\r\n*3\r\n:0\r\n:99999\r\n*2\r\n+a\r\n:1\r\n", "malformed range"),
        ("*9223372036854775807\r\n", "cannot connect"),
        ("-ERR no\r\n", "ERR no"),
    ] {
        seed.set_slots(reply);
        let (fresh, old) =
            futures::join!(Client::connect_with(seed.options(SHORT)), client.primaries());
        for error in [fresh.unwrap_err(), old.unwrap_err()] {
            assert!(error.to_string().contains(cause), "{reply:?}: {error}");
        }
        assert_eq!(client.incr_by("n", 1).await?, 1);
    }
    Ok(())
}

#[rdma_kv::test]
async fn a_client_can_keep_to_one_node_or_insist_on_a_cluster() -> Result<()> {
    let (seed, server) = (Mock::start(), crate::ours(None, &[])?);
    seed.answer(&[&redirect("MOVED", "k", &seed)]);
    let client = Client::connect_with(seed.options(LONG).cluster(false)).await?;
    assert!(client.get("k").await.is_err() && !client.is_cluster());
    assert_eq!(seed.take_log().len(), 1);

    let url = server.tcp().url();
    assert!(matches!(Client::connect(&format!("{url}?cluster=yes")).await, Err(Error::Server(_))));
    let client = Client::connect(&url).await?;
    let [node] = &client.primaries().await?[..] else { panic!("it is one server") };
    assert!(node.name() == url && node.serves("k") && node.slots().is_empty());
    assert_eq!(client.call_on::<usize>(node, line("DBSIZE")).await?, 0);
    Ok(())
}

#[test]
fn the_cli_waits_for_the_cluster_and_repeats_no_lost_command() {
    let seed = Mock::start();
    seed.answer(&[DOWN, ":1", HANG_UP]);
    let endpoint = Endpoint::Tcp(([127, 0, 0, 1], seed.port).into());
    let error = cli(endpoint, "-c", "INCR a\nINCR b\n").unwrap_err().to_string();
    assert!(error.contains("closed the connection"), "{error}");
    assert_eq!(seed.take_log(), ["INCR a", "INCR a", "INCR b"]);
}
