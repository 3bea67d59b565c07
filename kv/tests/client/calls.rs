//! Calls to a healthy server.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;
use futures::FutureExt;
use futures::future::try_join_all;
use rdma_kv::client::{
    Client, Command, Connection, Error, Options, SendClient, Subscriber, Topic, Value, Version,
};
use rdma_kv_benches::{Endpoint, Server};

use crate::{noise, ours, valkey};

crate::everywhere!();

fn exercise(endpoint: Endpoint) -> Result<()> {
    rdma_kv::block_on(async {
        for (database, version) in [(0, Version::Resp2), (3, Version::Resp3)] {
            let options = endpoint.url().parse::<Options>()?.database(database).version(version);
            let client = Client::connect_with(options.clone()).await?;
            assert_eq!(client.call::<usize>(Command::new("DBSIZE")).await?, 0);
            helpers(&client).await?;
            transactions(&client).await?;
            messages_arrive_in_order(&client, &options).await?;
            concurrent_calls_keep_their_order(&client).await?;
            a_large_value_shares_the_connection(&client).await?;
        }
        Ok(())
    })?
}

async fn helpers(client: &Client) -> Result<()> {
    client.ping().await?;
    assert_eq!(client.get("a").await?, None);
    assert!(client.set_nx("a", b"\r\n\0").await? && !client.set_nx("a", 2).await?);
    client.mset([("b", 1), ("c", 2)]).await?;
    let values = [Some("\r\n\0".into()), None, Some("2".into())];
    assert_eq!(client.mget(["a", "none", "c"]).await?, values);
    client.set_ex("b", "x", Duration::from_secs(900)).await?;
    assert!((800..=900).contains(&client.call::<i64>(Command::new("TTL").arg("b")).await?));
    assert!(client.expire("c", Duration::ZERO).await? && !client.exists("c").await?);
    let refused = client.incr_by("a", 1).await;
    assert!(matches!(refused, Err(Error::Server(text)) if text.starts_with("ERR value is not")));
    assert_eq!(client.del(["a", "b", "c"]).await?, 2);

    let commands = ["INCR", "NOPE", "GET"].map(|name| Command::new(name).arg("n"));
    let replies = client.pipeline(commands.into()).await?;
    assert!(
        matches!(&replies[..], [Value::Integer(1), Value::Error(_), Value::Bulk(n)] if n == "1")
    );
    let settings: HashMap<String, String> =
        client.call(Command::new("CONFIG").args(["GET", "bind"])).await?;
    assert_eq!(settings["bind"], "127.0.0.1");
    Ok(())
}

async fn concurrent_calls_keep_their_order(client: &Client) -> Result<()> {
    let counts = try_join_all((0..2000).map(|_| client.incr_by("count", 1))).await?;
    assert!(counts.into_iter().eq(1..=2000));
    Ok(())
}

async fn a_large_value_shares_the_connection(client: &Client) -> Result<()> {
    let value = noise((1 << 20) + 7);
    let ((), read, count) = futures::try_join!(
        client.set("large", &value),
        client.get("large"),
        client.incr_by("count", 1)
    )?;
    assert!(read.unwrap() == value && count == 2001);
    Ok(())
}

#[rdma_kv::test]
async fn concurrent_calls_share_a_write() -> Result<()> {
    let server = ours(None, &[])?;
    let client = Client::connect(&server.tcp().url()).await?;
    let reads = async || -> Result<u64> {
        let info: String = client.call(Command::new("INFO")).await?;
        Ok(info
            .lines()
            .find_map(|line| line.strip_prefix("total_reads_processed:"))
            .unwrap()
            .parse()?)
    };
    let before = reads().await?;
    try_join_all((0..25).map(|_| client.ping())).await?;
    assert_eq!(reads().await? - before, 2);
    Ok(())
}

#[rdma_kv::test]
async fn a_dropped_call_does_not_shift_the_replies() -> Result<()> {
    let server = ours(None, &[])?;
    let echo = |text| Command::new("ECHO").arg(text);
    let client = Client::connect(&server.shm().url()).await?;
    // Dropped before it is sent, and then after.
    assert!(client.incr_by("n", 1).now_or_never().is_none());
    let mut sent = Box::pin(client.incr_by("n", 10));
    assert!(futures::poll!(&mut sent).is_pending());
    rdma_kv::yield_now().await;
    drop(sent);
    assert_eq!(client.get("n").await?.unwrap(), "10");

    let mut connection = Connection::connect(&server.tcp().url().parse()?).await?;
    // A quicker reply could arrive within the one poll.
    let slow = Command::new("BLPOP").args(["nothing", "0.5"]);
    assert!(connection.call::<()>(slow).now_or_never().is_none());
    assert_eq!(connection.call::<String>(echo("second")).await?, "second");
    Ok(())
}

#[rdma_kv::test]
async fn a_shared_connection_refuses_to_change_its_state() -> Result<()> {
    let server = ours(None, &[])?;
    let client = Client::connect(&server.tcp().url()).await?;
    for words in ["select 1", "MULTI", "client reply off"] {
        let mut words = words.split(' ');
        let command = Command::new(words.next().unwrap()).args(words);
        assert!(matches!(client.call::<()>(command.clone()).await, Err(Error::Invalid(_))));
        assert!(matches!(client.pipeline(vec![command]).await, Err(Error::Invalid(_))));
    }
    Ok(client.ping().await?)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn tokio_tasks_share_a_send_client() -> Result<()> {
    let server = ours(None, &[])?;
    let client = SendClient::connect(&server.shm().url()).await?;
    let count = |client: SendClient| tokio::spawn(async move { client.incr_by("n", 1).await });
    let tasks = try_join_all(vec![client; 200].into_iter().map(count)).await?;
    let mut counts = tasks.into_iter().collect::<Result<Vec<_>, _>>()?;
    counts.sort_unstable();
    assert!(counts.into_iter().eq(1..=200));
    Ok(())
}

#[test]
fn a_send_client_outlives_its_runtime_with_errors() -> Result<()> {
    let server = ours(None, &[])?;
    let handle = rdma_kv::block_on(async {
        let handle = Client::connect(&server.tcp().url()).await?.to_send();
        handle.ping().await.map(|()| handle)
    })??;
    assert!(matches!(futures::executor::block_on(handle.ping()), Err(Error::Unsent(_))));
    Ok(())
}

async fn transactions(client: &Client) -> Result<()> {
    assert!(client.hset("h", "f", 1).await?);
    let add = Command::new("HINCRBY").args(["h", "f", "1"]);
    assert_eq!(
        client.transaction(vec![add.clone(); 2]).await?,
        [Value::Integer(2), Value::Integer(3)]
    );
    let refused = client.transaction(vec![add, Command::new("NOPE")]).await;
    assert!(matches!(refused, Err(Error::Server(text)) if text.contains("unknown command")));
    assert_eq!(client.hgetall("h").await?, HashMap::from([("f".into(), "3".into())]));
    Ok(())
}

async fn messages_arrive_in_order(client: &Client, options: &Options) -> Result<()> {
    let mut subscriber = Subscriber::connect(options).await?;
    subscriber.subscribe(Topic::Channel, "a").await?;
    client.publish("a", 0).await?;
    subscriber.subscribe(Topic::Pattern, "b*").await?;
    subscriber.subscribe(Topic::Shard, "c").await?;
    subscriber.unsubscribe(Topic::Channel, "a").await?;
    assert_eq!([client.publish("a", "lost").await?, client.publish("bb", 1).await?], [0, 1]);
    client.call::<()>(Command::new("SPUBLISH").args(["c", "2"])).await?;
    for (channel, pattern, payload) in
        [("a", None, "0"), ("bb", Some("b*".into()), "1"), ("c", None, "2")]
    {
        let message = subscriber.next().await?;
        assert_eq!(
            (message.channel, message.pattern, message.payload),
            (channel.into(), pattern, payload.into())
        );
    }
    subscriber.unsubscribe(Topic::Pattern, "b*").await?;
    Ok(())
}

async fn log_in(server: Server) -> Result<()> {
    let url = server.tcp().url();
    let wrong = Client::connect(&url.replace("//", "//:guess@")).await;
    assert!(matches!(wrong, Err(Error::Server(text)) if text.starts_with("WRONGPASS")));
    Ok(Client::connect(&url.replace("//", "//default:s%2Fcret@")).await?.ping().await?)
}

#[rdma_kv::test]
async fn a_password_is_given() -> Result<()> {
    log_in(ours(None, &["--requirepass", "s/cret"])?).await
}

#[rdma_kv::test]
#[ignore = "needs Valkey"]
async fn host_valkey_takes_a_password() -> Result<()> {
    log_in(valkey(None, &["--requirepass", "s/cret"])?).await
}
