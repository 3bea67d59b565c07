//! Our client's end, against a real `valkey-server`.

use std::process::Command;
use std::time::Duration;

use futures::{AsyncReadExt, AsyncWriteExt};
use rdma_kv_benches::{Endpoint, Server, Valkey};
use rdma_kv_protocol::resp::encode_command;
use rdma_kv_protocol::stream::{Stream, StreamOptions};
use rdma_kv_runtime::{Builder, PollMode};

use crate::harness::*;

const RX: usize = 64 << 10;

fn start(flags: &[&str]) -> Server {
    let mut command = Command::new(Valkey::from_env().unwrap().server());
    Server::start(command.args(flags), Some(device())).unwrap()
}

async fn connect(server: &Server, options: &StreamOptions) -> Stream {
    let Endpoint::Rdma(address) = server.endpoint() else { panic!("{server:?}") };
    Stream::connect(address, options).await.unwrap()
}

fn command(args: &[&[u8]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_command(&mut bytes, args);
    bytes
}

fn bulk(value: &[u8]) -> Vec<u8> {
    [format!("${}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat()
}

async fn call(stream: &mut Stream, request: &[u8], expected: &[u8]) {
    stream.write_all(request).await.unwrap();
    let mut reply = vec![0; expected.len()];
    stream.read_exact(&mut reply).await.unwrap();
    assert!(reply == expected);
}

#[test]
#[ignore = "needs an RDMA device and Valkey"]
fn a_binary_value_of_3_mib_round_trips_in_every_poll_mode() {
    let (server, value) = (start(&[]), pattern(3 << 20));
    for mode in [PollMode::Busy, PollMode::Sleep, PollMode::Adaptive] {
        let key = mode.to_string();
        let round_trip = async {
            let mut stream = connect(&server, &StreamOptions::new()).await;
            call(&mut stream, &command(&[b"SET", key.as_bytes(), &value]), b"+OK\r\n").await;
            call(&mut stream, &command(&[b"GET", key.as_bytes()]), &bulk(&value)).await;
        };
        let round_trip =
            async { rdma_kv_runtime::time::timeout(Duration::from_secs(120), round_trip).await };
        Builder::new().cores(1).poll_mode(mode).block_on(round_trip).unwrap().unwrap();
        assert!(
            Valkey::from_env().unwrap().cli(server.tcp(), &["GET", &key], b"").unwrap() == value
        );
    }
}

#[test]
#[ignore = "needs an RDMA device and Valkey"]
fn requests_and_replies_end_before_at_and_after_the_end_of_the_buffer() {
    let server = start(&["--rdma-rx-size", &RX.to_string()]);
    let sample = pattern(RX - 100);
    let framings =
        [command(&[b"ECHO", &sample]).len(), bulk(&sample).len()].map(|len| len - sample.len());
    run(async {
        for (framing, end) in
            framings.into_iter().flat_map(|framing| [RX - 1, RX, RX + 1].map(|end| (framing, end)))
        {
            let mut stream = connect(&server, &StreamOptions::new().rx_size(RX)).await;
            let value = pattern(end - framing);
            call(&mut stream, &command(&[b"ECHO", &value]), &bulk(&value)).await;
            call(&mut stream, b"PING\r\n", b"+PONG\r\n").await;
        }
    });
}

#[test]
#[ignore = "needs an RDMA device and Valkey"]
fn a_busy_server_is_not_overrun() {
    let server = start(&["--enable-debug-command", "yes"]);
    run(async {
        let mut stream = connect(&server, &StreamOptions::new()).await;
        stream.write_all(b"DEBUG SLEEP 3\r\n").await.unwrap();
        // Each write uses up one of its 1,024 receives.
        for _ in 0..3000 {
            stream.write_all(b"PING\r\n").await.unwrap();
        }
        call(&mut stream, b"", &[&b"+OK\r\n"[..], &b"+PONG\r\n".repeat(3000)].concat()).await;
    });
}

#[test]
#[ignore = "needs an RDMA device and Valkey"]
fn it_has_no_features_and_takes_our_keepalives() {
    let server = start(&[]);
    run(async {
        let mut stream =
            connect(&server, &StreamOptions::new().keepalive(Duration::from_millis(20))).await;
        assert_eq!(stream.negotiate(0x6b76, u64::MAX).await.unwrap(), 0);
        // Long enough for one of its own.
        rdma_kv_runtime::time::sleep(Duration::from_millis(3200)).await;
        call(&mut stream, b"PING\r\n", b"+PONG\r\n").await;
    });
}
