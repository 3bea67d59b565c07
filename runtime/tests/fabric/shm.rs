//! What only shared memory has: a socket file, another process, and a peer that can scribble.

use std::fs::{self, File};
use std::future::poll_fn;
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::process::{Command, Stdio};
use std::time::Duration;

use rdma_kv_runtime::fabric::*;
use rdma_kv_runtime::{Handle, PollMode, spawn_on, time};
use rustix::fs::SealFlags;

use crate::bare::*;
use crate::harness::*;

#[test]
fn the_socket_is_its_owners_replaces_a_stale_one_and_is_removed() {
    Fabric::Shm.run(async |_| {
        let path = socket_path();
        drop(std::os::unix::net::UnixListener::bind(&path).unwrap());
        let listener = Listener::bind(Address::Shm(path.clone())).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        drop(listener);
        assert!(!path.exists());

        fs::write(&path, "precious").unwrap();
        assert_eq!(
            Listener::bind(Address::Shm(path.clone())).unwrap_err().kind(),
            ErrorKind::AddrInUse
        );
        assert_eq!(fs::read_to_string(&path).unwrap(), "precious");
        fs::remove_file(path).unwrap();
    });
}

#[test]
fn a_bad_hello_is_refused_with_its_cause() {
    Fabric::Shm.run(async |fabric| {
        let listener = fabric.listen();
        let sealed = |len| Some(memfd(len, SealFlags::SHRINK));
        for (words, file, cause) in [
            ([HELLO + 1, 4, 64], sealed(INBOX), "this version"),
            ([HELLO, 0, 64], sealed(INBOX), "impossible ring"),
            ([HELLO, 4, u64::MAX], sealed(INBOX), "impossible ring"),
            ([HELLO, 4, 64], None, "did not begin with its inbox"),
            ([HELLO, 4, 64], sealed(100), "not a sealed memfd"),
            ([HELLO, 4, 64], Some(memfd(INBOX, SealFlags::GROW)), "not a sealed memfd"),
            ([HELLO, 4, 64], Some(tempfile::tempfile().unwrap()), "not a sealed memfd"),
        ] {
            let client = Bare::connect(&listener);
            client.note(words, file.as_ref());
            let error = listener.accept().await.unwrap().accept(&Options::new()).await.unwrap_err();
            assert!(error.to_string().contains(cause), "{error}");
        }
    });
}

#[test]
fn a_bad_note_ends_the_connection() {
    Fabric::Shm.run(async |fabric| {
        let listener = fabric.listen();
        let map = 2 << 32 | 1024;
        for (words, file) in [
            ([9, 0, 0], None),
            ([HELLO, 4, 64], Some(memfd(INBOX, SealFlags::SHRINK))),
            ([2, map, 4096], None),
            ([1024 << 32 | 2 << 8 | 6, 4096, 4096], None),
            ([2, map, 0], Some(memfd(0, SealFlags::SHRINK))),
            ([2, map, 8192], Some(memfd(4096, SealFlags::SHRINK))),
            ([2, map, 4096], Some(memfd(4096, SealFlags::SHRINK | SealFlags::WRITE))),
            ([2, map, 1 << 40], Some(memfd(1 << 40, SealFlags::SHRINK))),
        ] {
            let (client, server, _) = Bare::accepted(&listener).await;
            client.note(words, file.as_ref());
            assert!(server.recv(&mut []).await.is_err(), "{words:?}");
        }
    });
}

#[test]
fn a_peer_can_neither_resize_our_memory_nor_write_what_it_may_only_read() {
    Fabric::Shm.run(async |fabric| {
        let (client, server, [_, inbox]) = Bare::accepted(&fabric.listen()).await;
        let _grant = server.grant(&Region::new(4096, Access::READ).unwrap()).await.unwrap();
        let region = File::from(client.next_file());
        assert!(inbox.set_len(0).is_err() && region.set_len(0).is_err());
        assert!(region.write_at(b"x", 0).is_err());
    });
}

#[test]
fn scribbling_ends_only_the_scribblers_connection() {
    Fabric::Shm.run(async |fabric| {
        let (listener, bystander) = (fabric.listen(), fabric.pair().await);
        for seed in 1..=200u64 {
            let (client, server, inboxes) = Bare::accepted(&listener).await;
            // Small numbers pass the first checks, and so reach the later ones.
            let mut state = seed;
            let mut random = || {
                state = state
                    .wrapping_mul(6_364_136_223_846_793_005)
                    .wrapping_add(1_442_695_040_888_963_407);
                state >> [62, 57, 0][(state >> 33) as usize % 3]
            };
            let scribble = async {
                for _ in 0..4 {
                    for inbox in &inboxes {
                        let noise = Vec::from_iter((0..1136).flat_map(|_| random().to_ne_bytes()));
                        inbox.write_all_at(&noise, 0).unwrap();
                    }
                    client.note([1, 0, 0], None);
                    rdma_kv_runtime::yield_now().await;
                }
                drop(client);
            };
            let send_all =
                async { while poll_fn(|cx| server.poll_send(cx, b"data")).await.is_ok() {} };
            let receive_all = async {
                while let Ok(Some(message)) = server.recv(&mut [0; 64]).await {
                    assert!(!matches!(message, Message::Data(65..)), "seed {seed}");
                }
            };
            futures::join!(scribble, send_all, receive_all);
            send(&bystander.0, b"fine").await;
            assert_eq!(receive(&bystander.1).await, b"fine");
        }
    });
}

#[test]
fn a_peer_that_is_killed_is_noticed_after_its_last_message() {
    const NAME: &str = "shm::a_peer_that_is_killed_is_noticed_after_its_last_message";
    if let Ok(address) = std::env::var("RDMA_KV_TEST_PEER") {
        let child = async {
            let server = QueuePair::connect(address.parse::<Address>().unwrap(), &Options::new())
                .await
                .unwrap();
            let to = Remote::from_bytes(&receive(&server).await).unwrap();
            server.write_with_immediate(buffer(b"last words"), to, 7).await.0.unwrap();
            ends(&server).await;
        };
        return rdma_kv_runtime::block_on(child).unwrap();
    }
    Fabric::Shm.run(async |fabric| {
        let listener = fabric.listen();
        let mut child = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", NAME])
            .env("RDMA_KV_TEST_PEER", listener.address().to_string())
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        let peer = listener.accept().await.unwrap().accept(&Options::new()).await.unwrap();
        let region = Region::new(10, Access::WRITE).unwrap();
        let grant = peer.grant(&region).await.unwrap();
        send(&peer, &grant.remote().to_bytes()).await;
        assert_eq!(peer.recv(&mut []).await.unwrap(), Some(Message::Immediate(7)));
        child.kill().unwrap();
        assert_eq!(peer.recv(&mut []).await.unwrap(), None);
        assert_eq!(contents(&region), b"last words");
        child.wait().unwrap();
    });
}

#[test]
fn no_write_lands_after_a_revocation() {
    const LEN: usize = 4 << 20;
    Fabric::Shm.run_in(&[PollMode::Adaptive], async |fabric| {
        let (listener, region) = (fabric.listen(), Region::new(LEN, Access::WRITE).unwrap());
        for _ in 0..10 {
            let address = listener.address().clone();
            let writer = spawn_on(1, async move || {
                let peer = QueuePair::connect(address, &Options::new()).await.unwrap();
                let to = Remote::from_bytes(&receive(&peer).await).unwrap();
                let mut outcome = peer.write_with_immediate(buffer(&vec![1; LEN]), to, 0).await;
                while outcome.0.is_ok() {
                    outcome = peer.write(outcome.1, to).await;
                }
            });
            let peer = listener.accept().await.unwrap().accept(&Options::new()).await.unwrap();
            let grant = peer.grant(&region).await.unwrap();
            send(&peer, &grant.remote().to_bytes()).await;
            peer.recv(&mut []).await.unwrap();
            grant.revoke();
            // From the end, to meet a write that is on its way there.
            (0..LEN).step_by(4096).rev().for_each(|page| region.write(page, &[0; 4096]));
            writer.await.unwrap();
            assert!(contents(&region).iter().all(|&byte| byte == 0));
        }
    });
}

#[test]
fn idle_connections_let_the_core_sleep_and_still_hear_a_message() {
    Fabric::Shm.run_in(&[PollMode::Sleep, PollMode::Adaptive], async |fabric| {
        let (client, server) = fabric.pair().await;
        let before = Handle::current().stats(0);
        for _ in 0..5 {
            time::sleep(Duration::from_millis(10)).await;
        }
        assert!(Handle::current().stats(0).task_polls - before.task_polls < 20);
        send(&client, b"wake up").await;
        assert_eq!(receive(&server).await, b"wake up");
    });
}
