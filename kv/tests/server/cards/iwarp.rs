//! No second try for a message that finds no receive, and reads that the peer writes.

use futures::io::{AsyncReadExt, AsyncWriteExt};
use rdma_kv::{Client as Caller, block_on};
use rdma_kv_protocol::stream::{Stream, StreamOptions};
use rustix::process::Signal;

use super::*;
use crate::connections::pattern;

#[test]
#[ignore = "needs a card's profile: set RDMA_KV_CARD"]
fn a_server_that_falls_behind_has_the_receives_that_clients_count_on() {
    const PINGS: usize = 700;
    let server = start("");
    let test = async {
        let mut stream = Stream::connect(on_device(server.port), &StreamOptions::new()).await?;
        let mut replies = vec![0; PINGS * 7];
        stream.write_all(b"PING\r\n").await?;
        stream.read_exact(&mut replies[..7]).await?;
        server.signal(Signal::STOP);
        for _ in 0..PINGS {
            stream.write_all(b"PING\r\n").await?;
        }
        let delivered = stream.flush().await;
        server.signal(Signal::CONT);
        delivered?;
        stream.read_exact(&mut replies).await.map(|()| replies)
    };
    assert!(block_on(test).unwrap().unwrap() == b"+PONG\r\n".repeat(PINGS));
}

#[test]
#[ignore = "needs a card's profile: set RDMA_KV_CARD"]
fn even_a_trusted_client_is_read_through_a_copy() {
    let server = start("--rdma-trust-clients yes");
    let test = async {
        let (client, region) = (Caller::connect(&url(&server)).await.unwrap(), region(MIB));
        let _grant = client.grant(&region).await.unwrap();
        region.write(0, &pattern(MIB));
        client.set_from("k", &region, ..).await.unwrap();
        assert!(client.get("k").await.unwrap().unwrap() == pattern(MIB));
    };
    block_on(test).unwrap();
    let bytes =
        ["copied", "in_place"].map(|it| server.client().number(&format!("large_value_bytes_{it}")));
    assert_eq!(bytes, [MIB as u64; 2]);
}
