//! Writes, reads, atomics, and who may make them.

use std::future::poll_fn;
use std::io::{ErrorKind, IoSlice};
use std::pin::pin;

use futures::future::try_join_all;
use futures::{FutureExt, poll};
use rdma_kv_runtime::fabric::*;

use crate::harness::*;

async fn exposed(to: &QueuePair, len: usize, access: Access) -> (Region, Grant) {
    let region = Region::new(len, access).unwrap();
    let grant = to.grant(&region).await.unwrap();
    (region, grant)
}

conformance! {
    async fn writes_are_in_place_when_their_immediate_arrives(fabric) {
        let (client, server) = fabric.pair().await;
        let (region, grant) = exposed(&server, 10, Access::WRITE).await;
        let to = grant.remote();
        client.write(buffer(b"abc"), to).await.0.unwrap();
        client.write_with_immediate(buffer(b"xyz"), to.slice(7..).unwrap(), 0xdead_beef).await.0.unwrap();
        client.write_with_immediate(buffer(b""), to, 1).await.0.unwrap();
        assert_eq!(server.recv(&mut []).await.unwrap(), Some(Message::Immediate(0xdead_beef)));
        assert_eq!(contents(&region), b"abc\0\0\0\0xyz");
        assert_eq!(server.recv(&mut []).await.unwrap(), Some(Message::Immediate(1)));
    }

    async fn copied_writes_gather_stop_at_the_end_and_notify_once(fabric) {
        let (client, server) = fabric.pair().await;
        for len in [1, 220, 221, 128 << 10, (1 << 20) + 3] {
            let (region, grant) = exposed(&server, len, Access::WRITE).await;
            let (data, mut written) = (pattern(len + 5), 0);
            while written < len {
                let (head, tail) = data[written..].split_at(3);
                let (slices, to) = ([head, &[], tail].map(IoSlice::new), grant.remote());
                let to = to.slice(written as u64..).unwrap();
                written += poll_fn(|cx| client.poll_write(cx, &slices, to, Some(len as u32))).await.unwrap();
            }
            assert_eq!(written, len);
            assert_eq!(server.recv(&mut []).await.unwrap(), Some(Message::Immediate(len as u32)));
            assert!(contents(&region) == data[..len]);
        }
        client.flush().await.unwrap();
    }

    async fn a_flush_waits_for_copied_writes(fabric) {
        let (client, server) = fabric.pair().await;
        let (region, grant) = exposed(&server, 2, Access::WRITE).await;
        poll_fn(|cx| client.poll_write(cx, &[IoSlice::new(b"hi")], grant.remote(), None)).await.unwrap();
        // The write is posted by now, and has asked for no completion.
        rdma_kv_runtime::yield_now().await;
        client.flush().await.unwrap();
        assert_eq!(contents(&region), b"hi");
    }

    async fn many_reads_fly_at_once(fabric) {
        let (client, server) = fabric.pair().await;
        let (region, grant) = exposed(&server, 100_000, Access::READ).await;
        region.write(0, &pattern(100_000));
        let reads = (0..100).map(async |n| {
            let from = grant.remote().slice(n * 1000..(n + 1) * 1000).unwrap();
            let (result, bytes) = client.read(Buffer::zeroed(2000).unwrap(), from).await;
            result.map(|()| bytes.to_vec())
        });
        assert!(try_join_all(reads).await.unwrap().concat() == pattern(100_000));
    }

    async fn atomics_return_the_old_word(fabric) {
        let (client, server) = fabric.pair().await;
        let (region, grant) = exposed(&server, 16, Access::ATOMIC).await;
        let word = grant.remote().slice(8..).unwrap();
        let mut seen = try_join_all((0..50).map(|_| client.fetch_add(word, 2))).await.unwrap();
        seen.sort_unstable();
        assert_eq!(seen, Vec::from_iter((0..100).step_by(2)));
        assert_eq!(client.compare_and_swap(word, 99, 1).await.unwrap(), 100);
        assert_eq!(client.compare_and_swap(word, 100, u64::MAX).await.unwrap(), 100);
        assert_eq!(client.fetch_add(word, 8).await.unwrap(), u64::MAX);
        assert_eq!(contents(&region), [0u64, 7].map(u64::to_ne_bytes).concat());
    }

    async fn a_mistake_that_shows_here_leaves_the_connection_be(fabric) {
        let (client, server) = fabric.pair().await;
        let (_region, grant) = exposed(&server, 128, Access::READ | Access::WRITE | Access::ATOMIC).await;
        let remote = grant.remote();
        let errors = [
            client.write(buffer(&[0; 129]), remote).await.0.unwrap_err(),
            client.read(Buffer::with_capacity(64).unwrap(), remote).await.0.unwrap_err(),
            client.fetch_add(remote.slice(4..).unwrap(), 1).await.unwrap_err(),
            client.fetch_add(remote.slice(..4).unwrap(), 1).await.unwrap_err(),
            client.send(Buffer::zeroed((1 << 20) + 1).unwrap()).await.0.unwrap_err(),
        ];
        assert!(errors.iter().all(|error| error.kind() == ErrorKind::InvalidInput), "{errors:?}");
        send(&client, b"still here").await;
        assert_eq!(receive(&server).await, b"still here");
    }

    async fn only_the_granted_kind_of_access_works(fabric) {
        for granted in [Access::READ, Access::WRITE, Access::ATOMIC] {
            for tried in [Access::READ, Access::WRITE, Access::ATOMIC] {
                let (client, server) = fabric.pair().await;
                let (region, grant) = exposed(&server, 8, granted).await;
                let result = match tried {
                    Access::READ => client.read(buffer(&[0; 8]), grant.remote()).await.0,
                    Access::WRITE => client.write(buffer(b"x"), grant.remote()).await.0,
                    _ => client.fetch_add(grant.remote(), 1).await.map(drop),
                };
                if granted == tried {
                    result.unwrap();
                    continue;
                }
                assert_eq!(result.unwrap_err().kind(), ErrorKind::PermissionDenied, "{granted:?} {tried:?}");
                assert_eq!(contents(&region), [0; 8]);
                ends(&server).await;
            }
        }
    }

    async fn a_revoked_grant_is_refused(fabric) {
        let (client, server) = fabric.pair().await;
        let (region, grant) = exposed(&server, 1, Access::WRITE).await;
        let stale = grant.remote();
        client.write(buffer(b"1"), stale).await.0.unwrap();
        grant.revoke();

        let again = server.grant(&region).await.unwrap();
        client.write(buffer(b"2"), again.remote()).await.0.unwrap();
        let (result, returned) = client.write(buffer(b"3"), stale).await;
        assert_eq!(result.unwrap_err().kind(), ErrorKind::PermissionDenied);
        assert_eq!((&*returned, &*contents(&region)), (&b"3"[..], &b"2"[..]));
        assert!(client.send(returned).await.0.is_err());
    }

    async fn a_released_grant_is_refused_however_often_its_window_has_served(fabric) {
        let (client, server) = fabric.pair().await;
        let (region, mut stale) = (Region::new(1, Access::WRITE).unwrap(), Remote::default());
        // A window's key has 256 values.
        for round in 0..if server.has_cheap_grants() { 260 } else { 3 } {
            let grant = server.grant(&region).await.unwrap();
            assert_ne!(std::mem::replace(&mut stale, grant.remote()), grant.remote());
            client.write(buffer(&[round as u8 | 1]), stale).await.0.unwrap();
            grant.release().await;
        }
        assert_eq!(client.write(buffer(&[0]), stale).await.0.unwrap_err().kind(), ErrorKind::PermissionDenied);
        assert_eq!(contents(&region), [3]);
    }

    async fn a_release_that_is_dropped_ends_the_access_at_once(fabric) {
        let (client, server) = fabric.pair().await;
        let (region, grant) = exposed(&server, 1, Access::WRITE).await;
        let stale = grant.remote();
        // Started first, so that its device has the write before the other has the release.
        let mut write = pin!(client.write(buffer(b"x"), stale));
        let was_quick = poll!(&mut write).is_ready();
        grant.release().now_or_never();
        region.write(0, b"!");
        assert!(was_quick || write.await.0.is_err());
        assert!(client.write(buffer(b"y"), stale).await.0.is_err());
        assert_eq!(contents(&region), b"!");
    }

    async fn a_part_of_a_grant_is_where_the_region_has_it(fabric) {
        let (client, server) = fabric.pair().await;
        let region = Region::new(6, Access::WRITE).unwrap();
        let grant = server.grant_range(&region, 2..5).await.unwrap();
        client.write(buffer(b"abc"), grant.part(2..5).unwrap()).await.0.unwrap();
        assert_eq!(contents(&region), b"\0\0abc\0");
        assert_eq!([2..5, 4..9, 7..9].map(|range| grant.part(range).map(|it| it.len)), [Some(3), Some(2), None]);
        assert_eq!(server.grant_range(&region, 2..7).await.unwrap_err().kind(), ErrorKind::InvalidInput);
    }

    async fn nothing_overtakes_a_write_whose_memory_is_still_being_registered(fabric) {
        // A size that no other test has had registered.
        const LEN: usize = 777_777;
        let (client, server) = fabric.pair().await;
        let (region, grant) = exposed(&server, LEN, Access::WRITE).await;
        let mut write = pin!(client.write(buffer(&pattern(LEN)), grant.remote()));
        let _ = poll!(&mut write);
        for message in [&b"inline"[..], &pattern(3000), b"inline too"] {
            poll_fn(|cx| client.poll_send(cx, message)).await.unwrap();
        }
        assert_eq!(receive(&server).await, b"inline");
        assert!(contents(&region) == pattern(LEN));
        assert_eq!([receive(&server).await, receive(&server).await], [pattern(3000), b"inline too".into()]);
    }

    async fn a_long_read_arrives_whole_behind_what_the_buffer_had(fabric) {
        const LEN: usize = (2 << 20) + 3;
        let (client, server) = fabric.pair().await;
        let (region, grant) = exposed(&server, LEN, Access::READ).await;
        region.write(0, &pattern(LEN));
        let mut bytes = Buffer::with_capacity(LEN + 2).unwrap();
        bytes.extend_from_slice(b"ab");
        let (result, bytes) = client.read_sparingly(bytes, grant.remote()).await;
        result.unwrap();
        assert!(bytes[..2] == *b"ab" && bytes[2..] == pattern(LEN));
    }

    async fn a_key_is_useless_on_another_connection(fabric) {
        let options = fabric.options().shared_receives();
        let (owner, owners_server) = fabric.pair_with(&options).await;
        let (other, others_server) = fabric.pair_with(&options).await;
        let (region, grant) = exposed(&owners_server, 4, Access::WRITE).await;
        let (_, _own) = exposed(&others_server, 4, Access::WRITE).await;

        let refusal = other.write(buffer(b"evil"), grant.remote()).await.0.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::PermissionDenied);
        assert_eq!(contents(&region), [0; 4]);
        owner.write(buffer(b"good"), grant.remote()).await.0.unwrap();
        assert_eq!(contents(&region), b"good");
    }

    async fn grants_are_limited_and_their_places_are_reused(fabric) {
        let (client, server) = fabric.pair().await;
        let region = Region::new(1, Access::WRITE).unwrap();
        let mut grants = try_join_all((0..1024).map(|_| server.grant(&region))).await.unwrap();
        assert_eq!(server.grant(&region).await.unwrap_err().kind(), ErrorKind::QuotaExceeded);
        grants.pop();
        let (other, grant) = exposed(&server, 1, Access::WRITE).await;
        client.write(buffer(b"a"), grants[1000].remote()).await.0.unwrap();
        client.write(buffer(b"b"), grant.remote()).await.0.unwrap();
        assert_eq!([contents(&region), contents(&other)], [b"a", b"b"]);
    }

    async fn a_full_receive_queue_does_not_hold_up_one_sided_operations(fabric) {
        let (client, server) = fabric.pair_with(&fabric.options().recv_depth(1)).await;
        let (_region, grant) = exposed(&server, 1, Access::WRITE).await;
        send(&client, b"fills the queue").await;
        client.write(buffer(b"x"), grant.remote()).await.0.unwrap();
    }

    async fn a_write_past_the_region_is_refused(fabric) {
        let (client, server) = fabric.pair().await;
        let (_region, grant) = exposed(&server, 100, Access::WRITE).await;
        let beyond = Remote { addr: grant.remote().addr + 99, ..grant.remote() };
        assert_eq!(client.write(buffer(b"xy"), beyond).await.0.unwrap_err().kind(), ErrorKind::PermissionDenied);
    }

    async fn one_region_serves_several_peers_and_outlives_its_handle(fabric) {
        let (first, second) = (fabric.pair().await, fabric.pair().await);
        let (region, one) = exposed(&first.1, 5, Access::READ).await;
        let two = second.1.grant(&region).await.unwrap();
        region.write(0, b"share");
        drop((region, one));
        let (result, bytes) = second.0.read(buffer(b""), two.remote()).await;
        assert_eq!((result.unwrap(), &*bytes), ((), &b"share"[..]));
    }
}
