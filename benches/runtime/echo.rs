//! The round trip of one small message between two threads, over each transport.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use criterion::Criterion;
use futures::channel::oneshot;
use rdma_kv_runtime::fabric::{Address, Buffer, Listener, Message, Options, QueuePair};

use crate::executors::{Executor, Ours, Tokio, timed};

const LEN: usize = 64;

pub(crate) fn all(criterion: &mut Criterion) {
    let folder = tempfile::tempdir().unwrap();
    let mut fabrics = vec![("shm", Address::Shm(folder.path().join("echo")))];
    match std::env::var("RDMA_KV_TEST_ADDR") {
        Ok(ip) => {
            let ip = ip.parse().expect("RDMA_KV_TEST_ADDR is an IP address");
            fabrics.push(("rdma", SocketAddr::new(ip, 0).into()));
        }
        Err(_) => eprintln!("leaving out echo/rdma, which needs RDMA_KV_TEST_ADDR"),
    }
    for ours in Ours::IN_EVERY_MODE {
        for (fabric, address) in &fabrics {
            criterion.bench_function(&format!("echo/{fabric}/{}", ours.name()), |bencher| {
                bencher.iter_custom(|count| over_queue_pairs(ours, address.clone(), count));
            });
        }
        criterion.bench_function(&format!("echo/tcp/{}", ours.name()), |bencher| {
            use futures::{AsyncReadExt, AsyncWriteExt};
            bencher.iter_custom(|count| over_tcp!(ours, rdma_kv_runtime::net::TcpStream, count));
        });
    }
    criterion.bench_function("echo/tcp/tokio", |bencher| {
        use tokio::io::{AsyncReadExt, AsyncWriteExt};
        bencher.iter_custom(|count| over_tcp!(Tokio, tokio::net::TcpStream, count));
    });
}

fn over_queue_pairs(ours: Ours, address: Address, count: u64) -> Duration {
    let (announce, bound) = oneshot::channel();
    let server = async move || {
        let listener = Listener::bind(address).unwrap();
        announce.send(listener.address().clone()).unwrap();
        let client = listener.accept().await.unwrap().accept(&Options::new()).await.unwrap();
        let mut bytes = [0; LEN];
        while client.recv(&mut bytes).await.unwrap().is_some() {
            send(&client, &bytes).await;
        }
    };
    let client = async move {
        let server = QueuePair::connect(bound.await.unwrap(), &Options::new()).await.unwrap();
        let mut bytes = [7; LEN];
        timed(count, async || {
            send(&server, &bytes).await;
            assert_eq!(server.recv(&mut bytes).await.unwrap(), Some(Message::Data(LEN)));
        })
        .await
    };
    ours.run_pair(client, server)
}

async fn send(to: &QueuePair, bytes: &[u8]) {
    to.send(Buffer::copy_of(bytes).unwrap()).await.0.unwrap();
}

/// A macro, since the two runtimes' streams have the same methods through different traits.
macro_rules! over_tcp {
    ($executor:expr, $stream:ty, $count:expr) => {{
        let (near, far) = tcp_pair();
        let server = async move || {
            let (mut client, mut bytes) = (<$stream>::from_std(far).unwrap(), [0; LEN]);
            while client.read_exact(&mut bytes).await.is_ok() {
                client.write_all(&bytes).await.unwrap();
            }
        };
        let client = async move {
            let (mut server, mut bytes) = (<$stream>::from_std(near).unwrap(), [7; LEN]);
            timed($count, async || {
                server.write_all(&bytes).await.unwrap();
                server.read_exact(&mut bytes).await.unwrap();
            })
            .await
        };
        $executor.run_pair(client, server)
    }};
}
use over_tcp;

fn tcp_pair() -> (std::net::TcpStream, std::net::TcpStream) {
    let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let near = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let (far, _) = listener.accept().unwrap();
    for stream in [&near, &far] {
        stream.set_nodelay(true).unwrap();
        stream.set_nonblocking(true).unwrap();
    }
    (near, far)
}
