//! Socket futures that are dropped at every await. Descriptors are counted for the whole process, so
//! these tests have one to themselves, and take turns.

use std::io::{self, Read, Write};
use std::pin::pin;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use futures::{AsyncRead, AsyncReadExt, AsyncWriteExt, FutureExt, join, poll};
use rdma_kv_runtime::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use rdma_kv_runtime::{Builder, IoBackend, PollMode, spawn, spawn_blocking, time, yield_now};
use rustix::event::{PollFd, PollFlags};
use socket2::{SockAddr, Socket, Type};

const PATIENCE: Duration = Duration::from_secs(60);

/// Runs `test` on both backends. What it opened must close while the runtime still runs.
fn leaks_nothing(test: impl AsyncFn()) {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    for backend in [IoBackend::IoUring, IoBackend::Epoll] {
        println!("{backend}");
        let checked = async {
            let before = descriptors();
            test().await;
            println!("waiting for {} descriptors to become {before}", descriptors());
            while descriptors() != before {
                time::sleep(Duration::from_millis(1)).await;
            }
        };
        let started = Instant::now();
        let builder = Builder::new().cores(1).io_backend(backend).poll_mode(PollMode::Sleep);
        builder.block_on(time::timeout(PATIENCE, checked)).unwrap().unwrap();
        // The time-out's own wake-up would rescue a test that had lost one.
        assert!(started.elapsed() < PATIENCE);
    }
}

fn descriptors() -> usize {
    std::fs::read_dir("/proc/self/fd").unwrap().count()
}

/// Polls `future` once, calls `meanwhile`, lets the loop turn, and drops the future unpolled.
async fn abandon<F: Future>(future: F, meanwhile: impl FnOnce(), turns: usize) {
    let mut future = pin!(future);
    assert!(poll!(&mut future).is_pending());
    meanwhile();
    for _ in 0..turns {
        yield_now().await;
    }
}

fn listen() -> TcpListener {
    TcpListener::bind("127.0.0.1:0".parse().unwrap()).unwrap()
}

/// Our end, and a blocking one.
async fn pair() -> (TcpStream, std::net::TcpStream) {
    let listener = listen();
    let peer = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    peer.set_nodelay(true).unwrap();
    (listener.accept().await.unwrap().0, peer)
}

async fn accepts_all<S: AsyncRead + Unpin, C: Write>(
    accept: impl AsyncFn() -> S,
    connect: impl Fn() -> io::Result<C>,
) {
    for turns in 0..4 {
        abandon(accept(), || connect().unwrap().write_all(&[turns]).unwrap(), turns.into()).await;
        let mut sent = Vec::new();
        accept().await.read_to_end(&mut sent).await.unwrap();
        assert_eq!(sent, [turns]);
    }
    abandon(accept(), || (), 2).await;
}

#[test]
fn a_dropped_accept_leaves_its_connection_to_the_next() {
    leaks_nothing(async || {
        let tcp = listen();
        let connect = || std::net::TcpStream::connect(tcp.local_addr()?);
        accepts_all(async || tcp.accept().await.unwrap().0, connect).await;

        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("socket");
        let unix = UnixListener::bind(&path).unwrap();
        let connect = || std::os::unix::net::UnixStream::connect(&path);
        accepts_all(async || unix.accept().await.unwrap(), connect).await;
    });
}

#[test]
fn a_dropped_accept_hands_over_to_one_that_waits_behind_it() {
    leaks_nothing(async || {
        for turns in 0..4 {
            let listener = listen();
            let mut client = None;
            let connect =
                || client = std::net::TcpStream::connect(listener.local_addr().unwrap()).ok();
            let second = async {
                yield_now().await;
                listener.accept().await.unwrap().1
            };
            let ((), peer) = join!(abandon(listener.accept(), connect, turns), second);
            assert_eq!(peer, client.unwrap().local_addr().unwrap());
        }
    });
}

#[test]
fn a_dropped_connect_closes_its_socket() {
    // On loopback, a connect waits only if the listener's queue is full.
    let full = |address: SockAddr| {
        let listener = Socket::new(address.domain(), Type::STREAM, None).unwrap();
        listener.bind(&address).unwrap();
        listener.listen(0).unwrap();
        let first = Socket::new(address.domain(), Type::STREAM, None).unwrap();
        first.connect(&listener.local_addr().unwrap()).unwrap();
        // The kernel may finish the listener's side of the handshake a moment later.
        rustix::event::poll(&mut [PollFd::new(&listener, PollFlags::IN)], None).unwrap();
        (listener, first)
    };
    leaks_nothing(async || {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("socket");
        let _unix = full(SockAddr::unix(&path).unwrap());
        let tcp = full(std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into());
        let address = tcp.0.local_addr().unwrap().as_socket().unwrap();
        let before = descriptors();
        for turns in 0..4 {
            let is_open = || assert_eq!(descriptors(), before + 1);
            abandon(TcpStream::connect(address), is_open, turns).await;
            abandon(UnixStream::connect(&path), is_open, turns).await;
            assert_eq!(descriptors(), before);
        }
    });
}

#[test]
fn a_read_that_is_dropped_as_its_bytes_arrive_loses_none() {
    leaks_nothing(async || {
        let (mut ours, mut peer) = pair().await;
        for turns in 0..4 {
            let (mut untouched, mut bytes) = ([0; 8], [0; 3]);
            let send = || peer.write_all(&[1, turns, 2]).unwrap();
            abandon(ours.read(&mut untouched), send, turns.into()).await;
            ours.read_exact(&mut bytes).await.unwrap();
            assert_eq!((untouched, bytes), ([0; 8], [1, turns, 2]));
        }
        abandon(ours.read(&mut [0]), || drop(peer), 3).await;
        assert_eq!(ours.read(&mut [0]).await.unwrap(), 0);
    });
}

#[test]
fn a_dropped_write_has_written_nothing_and_a_dropped_flush_or_close_takes_nothing_back() {
    leaks_nothing(async || {
        let (mut ours, mut peer) = pair().await;
        let mut accepted = Vec::new();
        // Each write has a byte of its own, and the peer reads none, until several were dropped.
        let (mut byte, mut dropped) = (0u8, 0);
        while dropped < 5 {
            byte = byte.wrapping_add(1);
            let chunk = vec![byte; 100_000];
            match time::timeout(Duration::from_millis(5), ours.write(&chunk)).await {
                Ok(count) => accepted.extend_from_slice(&chunk[..count.unwrap()]),
                Err(_) => dropped += 1,
            }
            ours.flush().now_or_never().transpose().unwrap();
        }
        ours.close().now_or_never().transpose().unwrap();
        drop(ours);
        let received = spawn_blocking(move || {
            let mut received = Vec::new();
            peer.read_to_end(&mut received).map(|_| received)
        });
        assert!(received.await.unwrap().unwrap() == accepted);
    });
}

#[test]
fn an_aborted_task_closes_the_sockets_that_it_waits_on() {
    leaks_nothing(async || {
        for turns in 0..4 {
            let ((mut ours, mut peer), listener) = (pair().await, listen());
            let address = listener.local_addr().unwrap();
            let task = spawn(async move {
                let mut byte = [0];
                drop(join!(ours.read(&mut byte), listener.accept()));
            });
            for _ in 0..turns {
                yield_now().await;
            }
            task.abort();
            assert!(task.await.unwrap_err().is_cancelled());
            assert_eq!(spawn_blocking(move || peer.read(&mut [0])).await.unwrap().unwrap(), 0);
            TcpListener::bind(address).unwrap();
        }
    });
}
