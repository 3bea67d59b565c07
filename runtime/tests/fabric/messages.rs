//! Sending and receiving.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::time::Duration;

use futures::future::join_all;
use rdma_kv_runtime::fabric::*;
use rdma_kv_runtime::{spawn_on, time};

use crate::harness::*;

/// iWARP cannot hold a sender back. The sender is told, and what was acknowledged is still received.
async fn one_message_too_many_ends_the_connection(client: &QueuePair, server: &QueuePair) {
    for n in 0..3 {
        send(client, &[n]).await;
    }
    let error = client.send(buffer(b"too many")).await.0.unwrap_err();
    assert!(error.to_string().contains("the peer had no receive posted"), "{error}");
    for n in 0..3 {
        assert_eq!(receive(server).await, [n]);
    }
    ends(server).await;
}

conformance! {
    async fn messages_of_every_size_arrive_whole(fabric) {
        let (client, server) = fabric.pair().await;
        for len in [0, 1, 63, 64, 65, 220, 221, 4095, 4096] {
            let (result, returned) = client.send(buffer(&pattern(len))).await;
            result.unwrap();
            assert_eq!(*returned, pattern(len));
            assert_eq!(receive(&server).await, pattern(len));

            poll_fn(|cx| server.poll_send(cx, &pattern(len))).await.unwrap();
            assert_eq!(receive(&client).await, pattern(len));
        }
    }

    async fn a_slow_receiver_holds_the_sender_back_and_loses_nothing(fabric) {
        let (client, server) = fabric.pair_with(&fabric.options().send_depth(2).recv_depth(3)).await;
        if fabric == Fabric::Rdma && devices().unwrap()[0].iwarp {
            return one_message_too_many_ends_the_connection(&client, &server).await;
        }
        let sent = std::cell::Cell::new(0);
        let sender = async {
            for n in 0..100u32 {
                poll_fn(|cx| client.poll_send(cx, &n.to_be_bytes())).await.unwrap();
                sent.set(n + 1);
            }
        };
        let receiver = async {
            time::sleep(Duration::from_millis(50)).await;
            assert!(sent.get() <= 2 + 3, "{} were sent", sent.get());
            for n in 0..100u32 {
                assert_eq!(receive(&server).await, n.to_be_bytes());
            }
        };
        futures::join!(sender, receiver);
    }

    async fn many_tasks_share_one_queue_pair(fabric) {
        let (client, server) = fabric.pair_with(&fabric.options().send_depth(8)).await;
        let (client, server) = (std::rc::Rc::new(client), std::rc::Rc::new(server));
        let senders = join_all((0..200u8).map(|n| {
            let client = client.clone();
            rdma_kv_runtime::spawn(async move { send(&client, &[n]).await })
        }));
        let receivers = join_all((0..200).map(|_| {
            let server = server.clone();
            rdma_kv_runtime::spawn(async move { receive(&server).await[0] })
        }));
        let (sent, received) = futures::join!(senders, receivers);
        assert!(sent.iter().all(Result::is_ok));
        let mut received: Vec<_> = received.into_iter().map(Result::unwrap).collect();
        received.sort_unstable();
        assert_eq!(received, Vec::from_iter(0..200));
    }

    async fn shared_receives_keep_connections_apart(fabric) {
        let options = fabric.options().shared_receives();
        let mut pairs = Vec::new();
        for _ in 0..3 {
            pairs.push(fabric.pair_with(&options).await);
        }
        // More than the shared queue holds, so that its slots are reused.
        join_all(pairs.iter().zip(0u8..).map(async |((client, server), id)| {
            let message = |n: usize| vec![id; n % 65];
            let sender = async {
                for n in 0..1500 {
                    poll_fn(|cx| client.poll_send(cx, &message(n))).await.unwrap();
                }
            };
            let receiver = async {
                for n in 0..1500 {
                    assert_eq!(receive(server).await, message(n));
                }
            };
            futures::join!(sender, receiver);
        }))
        .await;
    }

    async fn too_little_room_keeps_the_message(fabric) {
        let (client, server) = fabric.pair().await;
        send(&client, b"hello").await;
        assert_eq!(server.recv(&mut [0; 4]).await.unwrap_err().kind(), ErrorKind::InvalidInput);
        assert_eq!(receive(&server).await, b"hello");
    }

    async fn too_long_a_message_ends_the_connection(fabric) {
        for options in [fabric.options().max_message(64), fabric.options().shared_receives()] {
            let (client, server) = fabric.pair_with(&options).await;
            send(&client, b"first").await;
            let (result, returned) = client.send(buffer(&pattern(65))).await;
            assert!(result.is_err());
            assert_eq!(*returned, pattern(65));
            assert_eq!(receive(&server).await, b"first");
            ends(&server).await;
        }
    }

    async fn a_message_wakes_another_core(fabric) {
        let listener = fabric.listen();
        let options = fabric.options();
        let echo = async {
            let (incoming, options) = (listener.accept().await.unwrap(), options.clone());
            spawn_on(1, async move || {
                let (peer, mut bytes) = (incoming.accept(&options).await.unwrap(), [0; 8]);
                while let Some(Message::Data(len)) = peer.recv(&mut bytes).await.unwrap() {
                    poll_fn(|cx| peer.poll_send(cx, &bytes[..len])).await.unwrap();
                }
            })
            .await
            .unwrap();
        };
        let client = async {
            let client = QueuePair::connect(listener.address(), &options).await.unwrap();
            for n in 0..300u64 {
                if n % 100 == 0 {
                    time::sleep(Duration::from_millis(5)).await;
                }
                send(&client, &n.to_be_bytes()).await;
                assert_eq!(receive(&client).await, n.to_be_bytes());
            }
        };
        futures::join!(echo, client);
    }
}
