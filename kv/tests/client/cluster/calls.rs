//! Commands and subscriptions, in a cluster that is at rest.

use anyhow::Result;
use rdma_kv::client::{Client, Command, Connection, Error, Options, Subscriber, Topic, Value};

use super::fleet::{Fleet, SHARES, tag};

pub(super) fn line(line: &str) -> Command {
    let mut words = line.split(' ');
    Command::new(words.next().unwrap_or_default()).args(words)
}

/// How each primary has been reached.
pub(super) async fn transports(client: &Client) -> Result<Vec<String>> {
    let urls = client.primaries().await?.into_iter().map(|it| it.options().map(Options::to_string));
    Ok(urls.map(|url| url.unwrap_or_default().split(':').take(1).collect()).collect())
}

pub(super) async fn find_their_nodes(fleet: &Fleet, client: &Client) -> Result<()> {
    fleet.flush()?;
    assert!(client.is_cluster());
    let counts = (0..300).map(|n| Command::new("INCR").arg(n % 100)).collect();
    let expected = Vec::from_iter((0..300).map(|n| Value::Integer(n / 100 + 1)));
    assert_eq!(client.pipeline(counts).await?, expected);

    let mut keys = 0;
    for (index, node) in client.primaries().await?.iter().enumerate() {
        assert_eq!(node.name(), format!("127.0.0.1:{}", fleet.nodes[index].port()));
        assert_eq!(node.slots(), [SHARES[index].0..=SHARES[index].1]);
        let own: usize = client.call_on(node, line("DBSIZE")).await?;
        assert_eq!(own, (0..100).filter(|&key| node.serves(key)).count());
        keys += own;

        let key = tag(index, 0);
        for (command, expected) in [
            ("XADD KEY 1-1 a b", "1-1"),
            ("XREAD COUNT 1 STREAMS KEY 0", "1-1"),
            ("OBJECT ENCODING KEY", "stream"),
            ("EVAL return(redis.call('del',KEYS[1])) 1 KEY other", "Integer(1)"),
            ("ZUNION 2 KEY KEYb", "[]"),
        ] {
            let reply: Value =
                client.call(line(&command.replace(" KEY", &format!(" {key}")))).await?;
            assert!(format!("{reply:?}").contains(expected), "{command}: {reply:?}");
        }
        let commands =
            vec![line("PING"), line(&format!("INCR {key}")), line(&format!("DEL {key}"))];
        assert_eq!(client.transaction(commands).await?[1..], [const { Value::Integer(1) }; 2]);
        let mut own = Connection::connect(node.options().expect("it is up")).await?;
        own.call::<()>(Command::new("WATCH").arg(&key)).await?;
    }
    assert_eq!(keys, 100);

    let port = format!("tcp_port:{}", fleet.nodes[1].port());
    assert!(client.call::<String>(line("INFO server")).await?.contains(&port));
    let apart = client.mget([tag(0, 0), tag(1, 0)]).await;
    assert!(
        matches!(&apart, Err(Error::Server(text)) if text.starts_with("CROSSSLOT")),
        "{apart:?}"
    );
    Ok(())
}

pub(super) async fn shard_channels_are_found(fleet: &Fleet, options: &Options) -> Result<()> {
    let client = Client::connect_with(options.clone()).await?;
    let mut subscriber = Subscriber::connect(options).await?;
    let channels = [tag(0, 0), tag(1, 0), tag(2, 0), tag(2, 1)];
    let publish =
        async |channel| client.call::<usize>(line("SPUBLISH").arg(channel).arg("x")).await;
    for channel in &channels {
        subscriber.subscribe(Topic::Shard, channel).await?;
    }
    assert_eq!(fleet.nodes[2].ask("CLIENT LIST TYPE pubsub")?.matches("ssub=2").count(), 1);
    for channel in &channels {
        assert_eq!(publish(channel).await?, 1);
        assert_eq!(subscriber.next().await?.channel, channel);
        subscriber.unsubscribe(Topic::Shard, channel).await?;
        assert_eq!(publish(channel).await?, 0);
    }
    Ok(())
}
