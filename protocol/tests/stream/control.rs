//! Our server's end, against a client that speaks the protocol by hand, and sometimes wrongly.

use std::io::ErrorKind;
use std::time::Duration;

use futures::{AsyncReadExt, AsyncWriteExt};
use rdma_kv_protocol::stream::{Stream, StreamOptions};
use rdma_kv_runtime::fabric::*;
use rdma_kv_runtime::time::timeout;

use crate::harness::*;

struct Bare {
    queue_pair: QueuePair,
    /// The server's RX buffer.
    tx: Remote,
}

impl Bare {
    async fn connect(listener: &Listener, options: &StreamOptions) -> (Self, Stream) {
        let accept = async { Stream::accept(listener.accept().await?, options).await };
        let own = Options::new();
        let (queue_pair, server) =
            futures::try_join!(QueuePair::connect(listener.address(), &own), accept).unwrap();
        let mut offer = [0; 32];
        assert_eq!(queue_pair.recv(&mut offer).await.unwrap(), Some(Message::Data(32)));
        assert_eq!(offer[..2], [0, 3]);
        let tx = Remote::from_bytes(&[&offer[16..24], &[0; 4], &offer[24..]].concat()).unwrap();
        (Self { queue_pair, tx }, server)
    }

    /// The server may hang up before the message is acknowledged.
    async fn send(&self, message: &[u8]) {
        let _ = self.queue_pair.send(Buffer::copy_of(message).unwrap()).await;
    }

    async fn write(&self, bytes: &[u8], offset: u64, immediate: Option<u32>) {
        let (bytes, to) = (Buffer::copy_of(bytes).unwrap(), self.tx.slice(offset..).unwrap());
        let _ = match immediate {
            Some(count) => self.queue_pair.write_with_immediate(bytes, to, count).await,
            None => self.queue_pair.write(bytes, to).await,
        };
    }

    async fn next(&self) -> Option<Message> {
        self.queue_pair.recv(&mut [0; 32]).await.unwrap()
    }
}

fn message(opcode: u8, tail: &[u8]) -> Vec<u8> {
    [&[0, opcode][..], &vec![0; 30 - tail.len()], tail].concat()
}

fn offer(rx: Remote) -> Vec<u8> {
    let bytes = rx.to_bytes();
    message(3, &[&bytes[..8], &bytes[12..]].concat())
}

on_every_fabric! {
    async fn several_writes_arrive_under_one_immediate(listener) {
        let (client, mut server) = Bare::connect(&listener, &StreamOptions::new()).await;
        client.write(b"one ", 0, None).await;
        client.write(b"two ", 4, None).await;
        client.write(b"three", 8, Some(13)).await;
        let mut bytes = [0; 20];
        assert_eq!(server.read(&mut bytes).await.unwrap(), 13);
        assert_eq!(&bytes[..13], b"one two three");
    }

    async fn a_batch_leaves_under_one_immediate_for_each_buffer(listener) {
        const RX: usize = 1 << 20;
        let (client, mut server) = Bare::connect(&listener, &StreamOptions::new()).await;
        let (first, second) = (Region::new(RX, Access::WRITE).unwrap(), Region::new(100, Access::WRITE).unwrap());
        let grants = futures::try_join!(client.queue_pair.grant(&first), client.queue_pair.grant(&second)).unwrap();
        let batch = pattern(RX + 60);
        let receive = async {
            client.send(&offer(grants.0.remote())).await;
            assert_eq!(client.next().await, Some(Message::Immediate(RX as u32)));
            // The next offer may have another address and length.
            client.send(&offer(grants.1.remote())).await;
            assert_eq!(client.next().await, Some(Message::Immediate(60)));
        };
        futures::join!(server.write_all(&batch), receive).0.unwrap();
        let mut received = vec![0; batch.len()];
        first.read(0, &mut received[..RX]);
        second.read(0, &mut received[RX..]);
        assert!(received == batch);
    }

    async fn an_idle_stream_sends_keepalives_but_not_for_ever(listener) {
        let options = StreamOptions::new().keepalive(Duration::from_millis(2));
        let (client, mut server) = Bare::connect(&listener, &options).await;
        let mut bytes = [0; 32];
        for _ in 0..256 {
            assert_eq!(client.queue_pair.recv(&mut bytes).await.unwrap(), Some(Message::Data(32)));
            assert_eq!(bytes[..], message(2, &[]));
        }
        assert!(timeout(Duration::from_millis(200), client.next()).await.is_err());

        client.write(b"!", 0, Some(1)).await;
        assert_eq!(server.read(&mut bytes).await.unwrap(), 1);
        assert_eq!(client.next().await, Some(Message::Data(32)));
    }

    async fn a_bad_control_message_ends_the_stream_and_is_named(listener) {
        let some = Remote { addr: 4096, len: 4096, key: 1 };
        for (messages, cause) in [
            (vec![vec![]], "0 bytes instead of 32"),
            (vec![vec![0; 31]], "31 bytes instead of 32"),
            (vec![vec![0; 33]], "33 bytes instead of 32"),
            (vec![message(4, &[])], "unknown opcode 4"),
            (vec![offer(Remote { len: 0, ..some })], "unusable RX buffer of 0 bytes"),
            (vec![offer(Remote { addr: u64::MAX, ..some })], "unusable RX buffer"),
            (vec![offer(some), offer(some)], "4096 bytes of its last one were unused"),
        ] {
            let (client, mut server) = Bare::connect(&listener, &StreamOptions::new()).await;
            for message in messages {
                client.send(&message).await;
            }
            let error = server.read(&mut [0]).await.unwrap_err();
            assert!(error.kind() == ErrorKind::InvalidData && error.to_string().contains(cause), "{error}");
            assert!(!matches!(client.queue_pair.recv(&mut [0; 32]).await, Ok(Some(_))));
        }
    }

    async fn an_immediate_beyond_the_buffer_ends_the_stream_after_the_good_bytes(listener) {
        let (client, mut server) = Bare::connect(&listener, &StreamOptions::new().rx_size(10)).await;
        client.write(b"good", 0, Some(4)).await;
        client.write(b"", 0, Some(7)).await;
        let mut received = Vec::new();
        assert_eq!(server.read_to_end(&mut received).await.unwrap_err().kind(), ErrorKind::InvalidData);
        assert_eq!(received, b"good");
    }

    async fn an_offer_of_memory_that_is_not_there_fails_the_write(listener) {
        let (client, mut server) = Bare::connect(&listener, &StreamOptions::new()).await;
        client.send(&offer(Remote { addr: 4096, len: u32::MAX.into(), key: 0x1234_5678 })).await;
        let _ = server.write(b"hello").await;
        assert_eq!(server.read(&mut [0]).await.unwrap_err().kind(), ErrorKind::PermissionDenied);
    }
}
