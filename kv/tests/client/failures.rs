//! Calls to a scripted server that misbehaves.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;
use rdma_kv::client::{Client, Command, Connection, Error, Options};

const INCR: &str = "*3\r\n$6\r\nINCRBY\r\n$1\r\nn\r\n$1\r\n1\r\n";
const PING: &str = "*1\r\n$4\r\nPING\r\n";
const AUTH: &str = "*2\r\n$4\r\nAUTH\r\n$2\r\npw\r\n";
const HELLO: &str = "*1\r\n$5\r\nHELLO\r\n";

/// For each connection in turn: what it must be sent, and what it answers. It then hangs up, except
/// after an answer of "wait", when it lets the client do so.
fn script(connections: &'static [&[(&str, &str)]]) -> (Options, JoinHandle<()>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let options = Options::tcp("127.0.0.1", listener.local_addr().unwrap().port());
    let converse = |mut stream: TcpStream, steps: &[(&str, &str)]| {
        for &(request, reply) in steps {
            let mut received = vec![0; request.len()];
            stream.read_exact(&mut received).unwrap();
            assert_eq!(String::from_utf8_lossy(&received), request);
            match reply {
                "wait" => assert_eq!(stream.read(&mut [0]).unwrap(), 0),
                reply => stream.write_all(reply.as_bytes()).unwrap(),
            }
        }
    };
    let serve =
        move || connections.iter().for_each(|steps| converse(listener.accept().unwrap().0, steps));
    (options.cluster(false), thread::spawn(serve))
}

#[rdma_kv::test]
async fn a_proxy_that_refuses_the_question_for_a_cluster_is_one_server() -> Result<()> {
    let (options, server) = script(&[
        &[(HELLO, "")],
        &[(PING, "+PONG\r\n")],
        &[(HELLO, "-ERR unsupported\r\n"), (PING, "+PONG\r\n")],
    ]);
    for _ in 0..2 {
        Client::connect(&options.to_string()).await?.ping().await?;
    }
    server.join().unwrap();
    Ok(())
}

#[rdma_kv::test]
async fn a_lost_write_is_reported_and_not_repeated() -> Result<()> {
    let (options, server) =
        script(&[&[(AUTH, "+OK\r\n"), (INCR, "")], &[(AUTH, "+OK\r\n"), (PING, "+PONG\r\n")]]);
    let client = Client::connect_with(options.password("pw")).await?;
    let error = client.incr_by("n", 1).await.unwrap_err();
    assert!(matches!(error, Error::Unanswered(_)) && error.to_string().ends_with("may have run"));
    client.ping().await?;
    server.join().unwrap();
    Ok(())
}

#[rdma_kv::test]
async fn a_late_reply_never_answers_another_call() -> Result<()> {
    let (options, server) = script(&[&[(INCR, "wait")], &[(INCR, ":7\r\n")]]);
    let client = Client::connect_with(options.timeout(Some(Duration::from_millis(500)))).await?;
    let late = client.incr_by("n", 1).await;
    assert!(matches!(late, Err(Error::Unanswered(error)) if error.kind() == ErrorKind::TimedOut));
    assert_eq!(client.incr_by("n", 1).await?, 7);
    server.join().unwrap();
    Ok(())
}

#[rdma_kv::test]
async fn a_reply_may_outlast_the_time_out_for_as_long_as_it_keeps_coming() -> Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let options = Options::tcp("127.0.0.1", listener.local_addr()?.port()).cluster(false);
    let server = thread::spawn(move || {
        for mut stream in listener.incoming().take(2).map(Result::unwrap) {
            stream.read_exact(&mut [0; PING.len()]).unwrap();
            for byte in b"+slowly but surely\r\n" {
                thread::sleep(Duration::from_millis(100));
                stream.write_all(&[*byte]).unwrap();
            }
        }
    });
    let (options, ping) = (options.timeout(Some(Duration::from_secs(1))), || Command::new("PING"));
    let shared: String = Client::connect_with(options.clone()).await?.call(ping()).await?;
    let own: String = Connection::connect(&options).await?.call(ping()).await?;
    assert_eq!([shared, own], ["slowly but surely"; 2]);
    server.join().unwrap();
    Ok(())
}

#[rdma_kv::test]
async fn nonsense_ends_the_connection_and_pushes_do_not() -> Result<()> {
    let (options, server) = script(&[&[(INCR, ">1\r\n+news\r\n:1\r\n"), (INCR, "?\r\n")]]);
    let client = Client::connect_with(options).await?;
    assert_eq!(client.incr_by("n", 1).await?, 1);
    let garbled = client.incr_by("n", 1).await;
    assert!(
        matches!(garbled, Err(Error::Unanswered(error)) if error.kind() == ErrorKind::InvalidData)
    );
    server.join().unwrap();
    Ok(())
}

#[rdma_kv::test]
async fn a_server_that_stays_away_leaves_calls_unsent() -> Result<()> {
    let (options, server) = script(&[&[(PING, "")]]);
    let options = options.connect_timeout(Duration::from_millis(500));
    let client = Client::connect_with(options.clone()).await?;
    assert!(matches!(client.ping().await, Err(Error::Unanswered(_))));
    server.join().unwrap();
    for error in
        [client.ping().await.unwrap_err(), Client::connect_with(options.clone()).await.unwrap_err()]
    {
        assert!(matches!(error, Error::Unsent(_)), "{error:?}");
        assert!(error.to_string().starts_with(&format!("cannot connect to {options}")), "{error}");
    }
    Ok(())
}

#[rdma_kv::test]
async fn a_silent_server_cannot_hold_up_connecting() {
    let (options, server) = script(&[&[(AUTH, "wait")]]);
    let options = options.password("pw").connect_timeout(Duration::from_millis(500));
    let silent = Client::connect_with(options).await;
    assert!(matches!(silent, Err(Error::Unsent(error)) if error.kind() == ErrorKind::TimedOut));
    rdma_kv::spawn_blocking(|| server.join().unwrap()).await.unwrap();
}
