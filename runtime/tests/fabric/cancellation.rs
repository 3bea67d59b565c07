//! Futures that are dropped at every await. The harness finds whatever they leak.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{Either, select};
use rdma_kv_runtime::fabric::*;
use rdma_kv_runtime::time::sleep;

use crate::harness::*;

/// Polls `future` as it is woken, and drops it if it has not resolved after `polls` of those.
async fn cut_after<F: Future>(mut polls: usize, future: F) -> Option<F::Output> {
    let mut future = pin!(future);
    poll_fn(|cx| match future.as_mut().poll(cx) {
        Poll::Pending if polls > 1 => {
            polls -= 1;
            Poll::Pending
        }
        Poll::Pending => Poll::Ready(None),
        Poll::Ready(output) => Poll::Ready(Some(output)),
    })
    .await
}

conformance! {
    async fn a_connect_can_be_dropped_at_every_step(fabric) {
        let (listener, options) = (fabric.listen(), fabric.options());
        let address = listener.address().clone();
        let server = rdma_kv_runtime::spawn(async move {
            loop {
                let incoming = listener.accept().await.unwrap();
                rdma_kv_runtime::spawn(async move {
                    if let Ok(peer) = incoming.accept(&fabric.options()).await {
                        ends(&peer).await;
                    }
                });
            }
        });
        let mut polls = 1;
        while cut_after(polls, QueuePair::connect(&address, &options)).await.transpose().unwrap().is_none() {
            polls += 1;
        }
        assert!(polls > 1);
        server.abort();
    }

    async fn an_accept_can_be_dropped_at_every_step(fabric) {
        let (listener, options) = (fabric.listen(), fabric.options());
        for polls in 1.. {
            assert!(listener.accept().now_or_never().is_none());
            let client = async {
                if let Ok(client) = QueuePair::connect(listener.address(), &options).await {
                    ends(&client).await;
                }
            };
            let server = async {
                let incoming = listener.accept().await.unwrap();
                cut_after(polls, incoming.accept(&options)).await.map(Result::unwrap).is_some()
            };
            if futures::join!(client, server).1 {
                break;
            }
        }
    }

    async fn a_dropped_receive_loses_nothing(fabric) {
        let (client, server) = fabric.pair().await;
        let sender = async {
            for n in 0..200u8 {
                send(&client, &[n]).await;
            }
        };
        let receiver = async {
            for n in 0..200u8 {
                let message = loop {
                    let impatient = sleep(Duration::from_micros(n.into()));
                    if let Either::Right((message, _)) = select(impatient, pin!(receive(&server))).await {
                        break message;
                    }
                };
                assert_eq!(message, [n]);
            }
        };
        futures::join!(sender, receiver);
    }

    async fn a_dropped_operation_keeps_its_buffer_from_reuse(fabric) {
        const LEN: usize = 100_000;
        let (client, server) = fabric.pair().await;
        let region = Region::new(LEN, Access::READ | Access::WRITE).unwrap();
        let grant = server.grant(&region).await.unwrap();
        let idle = usage().buffers;

        // Were the first buffer freed, the pool would hand its memory to the second.
        cut_after(1, client.write(buffer(&pattern(LEN)), grant.remote())).await;
        let next = buffer(&[0xee; LEN]);
        client.flush().await.unwrap();
        assert!(contents(&region) == pattern(LEN));
        drop(next);

        cut_after(1, client.read(Buffer::with_capacity(LEN).unwrap(), grant.remote())).await;
        let next = buffer(&[0xee; LEN]);
        client.flush().await.unwrap();
        assert!(next.iter().all(|&byte| byte == 0xee));
        drop(next);
        assert_eq!(usage().buffers, idle);
    }

    async fn a_dropped_grant_or_atomic_leaves_the_connection_usable(fabric) {
        let (client, server) = fabric.pair().await;
        let region = Region::new(8, Access::ATOMIC).unwrap();
        drop(cut_after(1, server.grant(&region)).await);
        let grant = server.grant(&region).await.unwrap();
        cut_after(1, client.fetch_add(grant.remote(), 1)).await;
        assert_eq!(client.fetch_add(grant.remote(), 1).await.unwrap(), 1);
        // And one that is still in flight at the end.
        drop(cut_after(1, server.grant(&region)).await);
    }
}
