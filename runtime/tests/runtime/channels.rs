use std::cell::Cell;
use std::rc::Rc;

use futures::channel::oneshot;
use futures::future::try_join_all;
use futures::{FutureExt, StreamExt, poll};
use rdma_kv_runtime::channel::{SendError, TrySendError, bounded};
use rdma_kv_runtime::{spawn, spawn_on, spawn_on_all, yield_now};

use crate::everywhere;

#[rdma_kv_runtime::test]
async fn a_local_channel_carries_values_that_are_not_send() {
    let (sender, receiver) = bounded(2);
    spawn(async move {
        for n in 0..100 {
            sender.send(Rc::new(n)).await.unwrap();
        }
    });
    assert!(receiver.map(|n| *n).collect::<Vec<_>>().await.into_iter().eq(0..100));
}

#[test]
fn values_cross_cores_once_each_and_in_their_senders_order() {
    everywhere(async || {
        let (sender, receiver) = bounded(3);
        let receivers = spawn_on_all(move || receiver.collect::<Vec<(usize, u32)>>());
        for core in 0..2 {
            let sender = sender.clone();
            spawn_on(core, async move || {
                for n in 0..500 {
                    sender.send((core, n)).await.unwrap();
                }
            });
        }
        drop(sender);
        let shares = try_join_all(receivers).await.unwrap();
        for core in 0..2 {
            let from_core = |share: &Vec<(usize, u32)>| -> Vec<u32> {
                share.iter().filter(|value| value.0 == core).map(|value| value.1).collect()
            };
            assert!(shares.iter().all(|share| from_core(share).is_sorted()));
            let mut all: Vec<_> = shares.iter().flat_map(from_core).collect();
            all.sort();
            assert!(all.into_iter().eq(0..500));
        }
    });
}

#[test]
fn more_senders_make_no_more_room() {
    let (sender, receiver) = bounded(2);
    let outcomes = [1, 2, 3].map(|n| sender.clone().try_send(n));
    assert_eq!(outcomes, [Ok(()), Ok(()), Err(TrySendError::Full(3))]);
    assert_eq!([(); 3].map(|()| receiver.try_recv()), [Some(1), Some(2), None]);
}

#[test]
#[should_panic = "capacity must not be zero"]
fn a_channel_needs_room() {
    bounded::<()>(0);
}

#[rdma_kv_runtime::test]
async fn the_last_receiver_fails_senders_and_drops_their_requests() {
    let (sender, receiver) = bounded(1);
    let (request, mut reply) = oneshot::channel::<()>();
    sender.send(Some(request)).await.unwrap();
    let mut waiting = Box::pin(sender.send(None));
    let last = receiver.clone();
    drop(receiver);
    assert!(poll!(&mut waiting).is_pending() && poll!(&mut reply).is_pending());

    drop(last);
    assert_eq!(reply.now_or_never(), Some(Err(oneshot::Canceled)));
    assert!(matches!(waiting.await, Err(SendError(None))));
    assert!(matches!(sender.try_send(None), Err(TrySendError::Closed(None))));
}

#[test]
fn a_future_that_is_dropped_once_woken_passes_its_turn_on() {
    everywhere(async || {
        let (sender, receiver) = bounded(1);
        let mut first = Box::pin(receiver.recv());
        assert!(poll!(&mut first).is_pending());
        let other = receiver.clone();
        let second = spawn(async move { other.recv().await });
        yield_now().await;
        sender.send(1).await.unwrap();
        drop(first);
        assert_eq!(second.await.unwrap(), Some(1));

        sender.send(2).await.unwrap();
        let mut first = Box::pin(sender.send(3));
        assert!(poll!(&mut first).is_pending());
        let other = sender.clone();
        spawn(async move { other.send(4).await });
        yield_now().await;
        assert_eq!(receiver.recv().await, Some(2));
        drop(first);
        drop(sender);
        assert_eq!(receiver.collect::<Vec<_>>().await, [4]);
    });
}

#[rdma_kv_runtime::test]
async fn a_channel_that_is_always_ready_cannot_starve_other_tasks() {
    for operation in ["send", "recv", "next"] {
        let stop = Rc::new(Cell::new(false));
        let stopper = stop.clone();
        spawn(async move { stopper.set(true) });
        let (sender, mut receiver) = bounded(2000);
        (0..1000).for_each(|_| sender.try_send(()).unwrap());
        let mut count = 0;
        while !stop.get() {
            match operation {
                "send" => sender.send(()).await.unwrap(),
                "recv" => receiver.recv().await.unwrap(),
                _ => receiver.next().await.unwrap(),
            }
            count += 1;
            assert!(count < 1000, "{operation} never yields");
        }
    }
}
