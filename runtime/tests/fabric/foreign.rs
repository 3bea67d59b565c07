//! Regions of the program's own memory, and of dma-bufs.

#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::ptr;
use std::sync::Arc;
use std::time::Duration;

use rdma_kv_runtime::fabric::*;
use rdma_kv_runtime::{PollMode, time};
use rustix::fs::SealFlags;

use crate::bare::*;
use crate::harness::*;

const GIB: usize = 1 << 30;
const PAGE: usize = 4096;

/// Words of an inbox, and a key that is at the first place of its grants.
const BORROWS: u64 = 16;
const WRITING: u64 = 256;
const GRANTS: u64 = 384;
const KEY: u32 = 1024;

/// Mapped pages, by their address and length.
struct Pages(usize, usize);

impl Pages {
    fn new(len: usize, file: Option<&File>) -> Arc<Self> {
        let private = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        let (flags, fd) = file.map_or((private, -1), |file| (libc::MAP_SHARED, file.as_raw_fd()));
        // SAFETY: the kernel picks the address.
        let start = unsafe {
            libc::mmap(ptr::null_mut(), len, libc::PROT_READ | libc::PROT_WRITE, flags, fd, 0)
        };
        assert_ne!(start, libc::MAP_FAILED);
        Arc::new(Self(start.expose_provenance(), len))
    }

    fn region(self: &Arc<Self>, offset: usize, len: usize, access: Access) -> Region {
        let start = ptr::with_exposed_provenance_mut(self.0 + offset);
        // SAFETY: the clone keeps the pages mapped, and no reference to them is ever made.
        unsafe { Region::from_raw_parts(start, len, access, self.clone()) }.unwrap()
    }

    fn contents(self: &Arc<Self>) -> Vec<u8> {
        contents(&self.region(0, self.1, Access::READ))
    }

    fn protect(&self, protection: libc::c_int) {
        let start = ptr::with_exposed_provenance_mut(self.0);
        // SAFETY: the test no longer touches them in any way that this forbids.
        let result = unsafe { libc::mprotect(start, self.1, protection) };
        assert_eq!(result, 0);
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: no region is left.
        unsafe { libc::munmap(ptr::with_exposed_provenance_mut(self.0), self.1) };
    }
}

async fn read(pair: &QueuePair, from: Remote) -> Vec<u8> {
    let (result, bytes) = pair.read(Buffer::with_capacity(from.len as usize).unwrap(), from).await;
    result.map(|()| bytes.to_vec()).unwrap()
}

conformance! {
    async fn own_memory_is_reached_in_place_and_then_given_back(fabric) {
        const LEN: usize = 300_001;
        let (client, server) = fabric.pair().await;
        // The second is where a copy takes a detour on some CPUs.
        for offset in [PAGE - 3, 16] {
            let pages = Pages::new(LEN + 2 * PAGE, None);
            let grant = client.grant(&pages.region(offset, LEN, Access::READ | Access::WRITE)).await.unwrap();
            server.write(buffer(&pattern(LEN)), grant.remote()).await.0.unwrap();
            assert!(pages.contents() == [vec![0; offset], pattern(LEN), vec![0; 2 * PAGE - offset]].concat());
            assert!(read(&server, grant.remote().slice(7..).unwrap()).await == pattern(LEN)[7..]);
            assert_eq!(Arc::strong_count(&pages), 2);
            grant.release().await;
            eventually("the owner is dropped", || Arc::strong_count(&pages) == 1).await;
        }
    }

    async fn own_memory_may_be_read_only_and_its_neighbours_are_out_of_reach(fabric) {
        let pages = Pages::new(PAGE, None);
        pages.region(0, PAGE, Access::WRITE).write(0, &pattern(PAGE));
        let (client, server) = fabric.pair().await;
        let grant = client.grant(&pages.region(0, 100, Access::WRITE)).await.unwrap();
        assert!(server.write(buffer(&[9; 101]), Remote { len: 101, ..grant.remote() }).await.0.is_err());

        pages.protect(libc::PROT_READ);
        let (client, server) = fabric.pair().await;
        let grant = client.grant(&pages.region(10, 90, Access::READ)).await;
        if fabric == Fabric::Rdma && client.has_cheap_grants() {
            return assert_eq!(grant.unwrap_err().kind(), ErrorKind::Unsupported);
        }
        let grant = grant.unwrap();
        assert_eq!(read(&server, grant.remote()).await, pattern(100)[10..]);
        assert!(server.write(buffer(b"x"), grant.remote()).await.0.is_err());
        assert_eq!(pages.contents(), pattern(PAGE));
    }
}

async fn a_pool_is_split_unseen(fabric: Fabric, len: usize) {
    let ((client, server), pages) = (fabric.pair().await, Pages::new(len, None));
    let region = pages.region(0, len, Access::READ | Access::WRITE);
    let grant = client.grant(&region).await.unwrap();
    let edge = (len - 1) / GIB * GIB;
    let (before, after) =
        (grant.part(edge - 3..edge + 3).unwrap(), grant.part(edge..edge + 3).unwrap());
    assert_eq!((before.len, after.len), (3, 3));
    server.write(buffer(b"abc"), before).await.0.unwrap();
    server.write(buffer(b"def"), after).await.0.unwrap();
    let mut bytes = [0; 6];
    region.read(edge - 3, &mut bytes);
    assert_eq!(&bytes, b"abcdef");

    // A range needs only its own pieces, and the others end with their grant.
    let last = client.grant_range(&region, len - 1..len).await.unwrap();
    assert!(last.part(0..1).is_none() && last.part(len - 1..len).is_some());
    drop(grant);
    assert!(server.write(buffer(b"x"), after).await.0.is_err());
}

#[test]
fn a_pool_of_80_gib_is_split_unseen_over_shm() {
    Fabric::Shm.run_in(&[PollMode::Sleep], async |fabric| {
        a_pool_is_split_unseen(fabric, 80 * GIB + 5).await
    });
}

#[test]
#[ignore = "needs an RDMA device"]
fn a_pool_is_split_unseen_over_rdma() {
    Fabric::Rdma.run_in(&[PollMode::Sleep], async |fabric| {
        a_pool_is_split_unseen(fabric, GIB + PAGE).await
    });
}

#[test]
fn memory_that_has_gone_is_an_error_and_no_crash() {
    Fabric::Shm.run(async |fabric| {
        for is_write in [true, false] {
            let ((client, server), pages) = (fabric.pair().await, Pages::new(PAGE, None));
            let grant =
                client.grant(&pages.region(0, PAGE, Access::READ | Access::WRITE)).await.unwrap();
            pages.protect(libc::PROT_NONE);
            let (outcome, _) = match is_write {
                true => server.write(buffer(b"x"), grant.remote()).await,
                false => server.read(buffer(&[0; PAGE]), grant.remote()).await,
            };
            assert!(outcome.unwrap_err().to_string().contains("cannot be reached"));
            let (client, _server) = fabric.pair().await;
            let refusal = client.grant(&pages.region(0, PAGE, Access::READ)).await.unwrap_err();
            assert_eq!(refusal.kind(), ErrorKind::Unsupported);
        }
    });
}

async fn let_the_other_end_run() {
    time::sleep(Duration::from_millis(20)).await;
}

/// The peer names memory of this very process, where a stranger's would be after its pid had passed on.
#[test]
fn a_process_that_does_not_show_the_peers_inbox_is_left_alone() {
    Fabric::Shm.run_in(&[PollMode::Sleep], async |fabric| {
        let listener = fabric.listen();
        for is_shown_at_first in [false, true] {
            let (client, server, [inbox, _]) = Bare::accepted(&listener).await;
            let victim = Pages::new(PAGE, None);
            let guard = Pages::new(PAGE, is_shown_at_first.then_some(&inbox));
            client.note([4, guard.0 as u64, 0], None);
            let_the_other_end_run().await;
            assert_eq!(client.next_note(), [5, if is_shown_at_first { 0 } else { 3 }, 0]);

            client.note([u64::from(KEY) << 32 | 2 << 8 | 6, victim.0 as u64, PAGE as u64], None);
            inbox
                .write_all_at(&(u64::from(KEY) << 32 | u64::from(KEY)).to_ne_bytes(), GRANTS)
                .unwrap();
            let to = Remote { addr: 0, len: 1, key: KEY };
            assert_eq!(server.write(buffer(b"a"), to).await.0.is_ok(), is_shown_at_first);

            let (start, flags) = (
                ptr::with_exposed_provenance_mut(guard.0),
                libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
            );
            // SAFETY: it replaces the test's own page.
            unsafe {
                libc::mmap(
                    start,
                    PAGE,
                    libc::PROT_READ | libc::PROT_WRITE,
                    flags | libc::MAP_FIXED,
                    -1,
                    0,
                )
            };
            assert!(server.write(buffer(b"b"), to).await.0.is_err());
            assert_eq!(victim.contents()[0], if is_shown_at_first { b'a' } else { 0 });
        }
    });
}

#[test]
fn a_peer_that_is_frozen_before_its_write_is_shut_out() {
    Fabric::Shm.run_in(&[PollMode::Sleep], async |fabric| {
        let (listener, region) =
            (fabric.listen(), Pages::new(PAGE, None).region(0, PAGE, Access::WRITE));
        let (peer, owner, [peers_inbox, owners_inbox]) = Bare::accepted(&listener).await;
        let refusal = owner.grant(&region).await.unwrap_err();
        assert!(
            refusal.kind() == ErrorKind::Unsupported
                && refusal.to_string().contains("earlier release")
        );

        peers_inbox.write_all_at(&1u64.to_ne_bytes(), BORROWS).unwrap();
        let agree = async {
            let_the_other_end_run().await;
            let [_, guard, _] = peer.next_note();
            peer.note([5, 0, 0], None);
            guard
        };
        let (grant, guard) = futures::join!(owner.grant(&region), agree);
        let rights = || {
            let maps = fs::read_to_string("/proc/self/maps").unwrap();
            let line = maps.lines().find(|line| line.starts_with(&format!("{guard:x}-"))).unwrap();
            line.split(' ').nth(1).unwrap().to_owned()
        };
        assert_eq!(rights(), "rw-s");
        let grant = grant.unwrap();
        owners_inbox.write_all_at(&u64::from(grant.remote().key).to_ne_bytes(), WRITING).unwrap();
        grant.revoke();
        assert_eq!(rights(), "---p");
    });
}

#[test]
fn what_is_no_region_is_refused_with_its_cause() {
    let _alone = alone();
    let file = memfd(PAGE as u64, SealFlags::empty()).into();
    let cause = |region: std::io::Result<Region>| region.unwrap_err().to_string();
    assert_eq!(
        cause(Region::from_dma_buf(file, 0, PAGE, Access::READ)),
        "the descriptor is not a dma-buf"
    );
    // SAFETY: neither names any byte.
    let [null, empty] = [(ptr::null_mut(), 1), (ptr::dangling_mut(), 0)]
        .map(|(start, len)| unsafe { Region::from_raw_parts(start, len, Access::READ, ()) });
    assert_eq!([cause(null), cause(empty)], ["the address is null", "a region cannot be empty"]);
}

/// A real one, of a page, from the driver for a virtual graphics card.
fn dma_buf() -> OwnedFd {
    const CREATE_DUMB: libc::c_ulong = 0xc020_64b2;
    const HANDLE_TO_FD: libc::c_ulong = 0xc00c_642d;
    let card = File::options().read(true).write(true).open("/dev/dri/card0").unwrap();
    // Its height, width, bits for a pixel, flags and handle; and then a handle, flags and a descriptor.
    let mut image: [u32; 8] = [32, 32, 32, 0, 0, 0, 0, 0];
    // SAFETY: each request gets an array of the size that its number states, and the last makes a descriptor.
    unsafe {
        assert_eq!(libc::ioctl(card.as_raw_fd(), CREATE_DUMB, image.as_mut_ptr()), 0);
        let mut export = [image[4], (libc::O_RDWR | libc::O_CLOEXEC) as u32, 0];
        assert_eq!(libc::ioctl(card.as_raw_fd(), HANDLE_TO_FD, export.as_mut_ptr()), 0);
        OwnedFd::from_raw_fd(export[2] as i32)
    }
}

#[test]
#[ignore = "needs the guest"]
fn guest_only_a_dma_buf_is_refused_by_soft_roce_and_by_shm() {
    for (fabric, cause) in
        [(Fabric::Rdma, "4 KiB of a dma-buf with rxe0"), (Fabric::Shm, "takes an RDMA device")]
    {
        fabric.run_in(&[PollMode::Sleep], async |fabric| {
            let beyond = Region::from_dma_buf(dma_buf(), 1, PAGE, Access::WRITE).unwrap_err();
            assert!(beyond.to_string().contains("not within a dma-buf of 4096"), "{beyond}");
            let region = Region::from_dma_buf(dma_buf(), 0, PAGE, Access::WRITE).unwrap();
            let (client, server) = fabric.pair().await;
            let refusal = client.grant(&region).await.unwrap_err();
            assert!(
                refusal.kind() == ErrorKind::Unsupported && refusal.to_string().contains(cause),
                "{refusal}"
            );
            assert!(region.as_ptr().is_null());
            send(&client, b"still here").await;
            assert_eq!(receive(&server).await, b"still here");
        });
    }
}
