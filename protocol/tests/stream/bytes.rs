//! Bytes between two of our ends.

use std::io::ErrorKind;
use std::pin::pin;
use std::time::Duration;

use futures::future::{Either, select};
use futures::{AsyncReadExt, AsyncWriteExt};
use rdma_kv_protocol::stream::{Stream, StreamOptions};
use rdma_kv_runtime::time::sleep;

use crate::harness::*;

async fn transfer(from: &mut Stream, to: &mut Stream, len: usize) {
    let (sent, mut received) = (pattern(len), vec![0; len]);
    futures::try_join!(from.write_all(&sent), to.read_exact(&mut received)).unwrap();
    assert!(received == sent, "{len} bytes");
}

on_every_fabric! {
    async fn messages_end_before_at_and_after_the_end_of_the_buffer(listener) {
        const RX: usize = 64 << 10;
        for len in [RX - 1, RX, RX + 1] {
            let (mut client, mut server) = pair(&listener, &StreamOptions::new().rx_size(RX)).await;
            for len in [len, 1, 1, len] {
                transfer(&mut client, &mut server, len).await;
                transfer(&mut server, &mut client, len).await;
            }
        }
    }

    async fn a_message_may_be_far_larger_than_the_buffer(listener) {
        for (rx_size, len) in [(1, 300), (4096, 1 << 20), (1 << 20, 3 << 20)] {
            let (mut client, mut server) = pair(&listener, &StreamOptions::new().rx_size(rx_size)).await;
            transfer(&mut client, &mut server, len).await;
            transfer(&mut server, &mut client, len).await;
        }
    }

    async fn both_directions_stream_at_once_in_tiny_writes(listener) {
        let (client, server) = pair(&listener, &StreamOptions::new().rx_size(2000)).await;
        let exchange = async |stream: Stream| {
            let ((mut reader, mut writer), sent) = (stream.split(), pattern(3000));
            let mut received = vec![0; sent.len()];
            let write = async {
                for byte in sent.chunks(1) {
                    writer.write_all(byte).await?;
                }
                Ok(())
            };
            futures::try_join!(write, reader.read_exact(&mut received)).unwrap();
            assert!(received == sent);
            (reader, writer)
        };
        futures::join!(exchange(client), exchange(server));
    }

    async fn dropping_delivers_even_a_short_write_and_then_ends(listener) {
        for server_writes in [false, true] {
            let (client, server) = pair(&listener, &StreamOptions::new()).await;
            let (mut writer, mut reader) = if server_writes { (server, client) } else { (client, server) };
            let sent = pattern(900_000);
            let count = writer.write(&sent).await.unwrap();
            drop(writer);
            let mut received = Vec::new();
            reader.read_to_end(&mut received).await.unwrap();
            assert!(received == sent[..count], "{} of {count}", received.len());
            assert_eq!(reader.write(b"x").await.unwrap_err().kind(), ErrorKind::BrokenPipe);
        }
    }

    async fn closing_flushes_and_refuses_more(listener) {
        let (mut client, mut server) = pair(&listener, &StreamOptions::new()).await;
        server.write_all(b"bye").await.unwrap();
        server.close().await.unwrap();
        assert!(server.write(b"x").await.is_err());
        let mut received = Vec::new();
        client.read_to_end(&mut received).await.unwrap();
        assert_eq!(received, b"bye");
    }

    async fn a_writer_that_waits_for_a_buffer_learns_of_the_end(listener) {
        let (mut client, server) = pair(&listener, &StreamOptions::new().rx_size(10)).await;
        let leave = async {
            sleep(Duration::from_millis(20)).await;
            drop(server);
        };
        assert!(futures::join!(client.write_all(&[0; 11]), leave).0.is_err());
    }

    async fn dropped_reads_lose_no_byte(listener) {
        let (mut client, mut server) = pair(&listener, &StreamOptions::new().rx_size(100)).await;
        let (sent, mut received) = (pattern(10_000), Vec::new());
        let read = async {
            let mut bytes = [0; 37];
            while received.len() < sent.len() {
                let impatient = sleep(Duration::from_micros(received.len() as u64 % 200));
                if let Either::Right((count, _)) = select(impatient, pin!(server.read(&mut bytes))).await {
                    received.extend_from_slice(&bytes[..count?]);
                }
            }
            Ok(())
        };
        futures::try_join!(client.write_all(&sent), read).unwrap();
        assert!(received == sent);
    }

    async fn features_are_agreed_before_the_next_byte(listener) {
        let (mut client, mut server) = pair(&listener, &StreamOptions::new().features(9, 0b0110)).await;
        assert_eq!(client.negotiate(9, 0b0011).await.unwrap(), 0b0010);
        assert_eq!(client.negotiate(1, u64::MAX).await.unwrap(), 0);
        transfer(&mut client, &mut server, 1).await;
        assert_eq!([client.features(9), server.features(9), server.features(1)], [0b0010, 0b0010, 0]);
        assert!(server.negotiate(9, 1).await.is_err());
    }
}
