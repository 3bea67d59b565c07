//! Steady-state `GET` and `SET` allocate nothing, from the socket to the store and back.
//!
//! This is a program of its own, with one test, because the count is the whole process's.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rdma_kv::{Config, Server};

static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);

struct Counting;

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Relaxed);
        // SAFETY: the caller's contract is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        // SAFETY: `ptr` came from `System`, with this layout.
        unsafe { System.dealloc(ptr, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn get_and_set_allocate_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("kv.sock");
    let flags = ["--port", "0", "--io-threads", "1", "--unixsocket", path.to_str().unwrap()];
    let mut config = Config::from_args(flags).unwrap();
    config.set("save", "").unwrap();
    // On a busy machine any command may be slow.
    config.set("slowlog-log-slower-than", "-1").unwrap();
    let runtime = config.runtime().build().unwrap();
    let _server = runtime.block_on(|| Server::start(config)).unwrap();
    let mut client = UnixStream::connect(path).unwrap();

    for (depth, len) in [(1, 16), (40, 16), (1, 1024), (1, 20_000)] {
        let value = format!("${len}\r\n{}\r\n", "v".repeat(len));
        let pair = |n| format!("*3\r\n$3\r\nSET\r\n$2\r\n{n:02}\r\n{value}GET {n:02}\r\n");
        let requests: String = (0..depth).map(pair).collect();
        let expected = format!("+OK\r\n{value}").repeat(depth);
        let mut replies = vec![0; expected.len()];
        let mut allocations_in = |rounds| {
            let before = ALLOCATIONS.load(Relaxed);
            for _ in 0..rounds {
                client.write_all(requests.as_bytes()).unwrap();
                client.read_exact(&mut replies).unwrap();
                assert!(replies == expected.as_bytes());
            }
            ALLOCATIONS.load(Relaxed) - before
        };
        allocations_in(100);
        assert_eq!(allocations_in(2000), 0, "{depth} at a time, of {len} bytes");
    }
}
