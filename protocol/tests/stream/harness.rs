//! Runs a test on each fabric.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use rdma_kv_protocol::stream::{Stream, StreamOptions};
pub(crate) use rdma_kv_runtime::fabric::faults::{Faults, inject};
use rdma_kv_runtime::fabric::{Address, Listener};
use rdma_kv_runtime::time::timeout;

macro_rules! on_every_fabric {
    ($(async fn $name:ident($listener:ident) $body:block)*) => {$(
        mod $name {
            use super::*;

            async fn test($listener: rdma_kv_runtime::fabric::Listener) $body

            #[test]
            fn shm() {
                run(async { test(shm_listener()).await });
            }

            #[test]
            fn shm_with_delays() {
                for seed in 0..5 {
                    println!("seed {seed}");
                    inject(Some(Faults { seed, cut_at: None }));
                    run(async { test(shm_listener()).await });
                }
            }

            #[test]
            #[ignore = "needs an RDMA device"]
            fn rdma() {
                run(async { test(rdma_listener()).await });
            }
        }
    )*};
}

pub(crate) fn run(test: impl Future<Output = ()>) {
    const PATIENCE: Duration = Duration::from_secs(120);
    let started = Instant::now();
    rdma_kv_runtime::block_on(async { timeout(PATIENCE, test).await }).unwrap().unwrap();
    // The time-out's own wake-up would rescue a test that had lost one.
    assert!(started.elapsed() < PATIENCE);
}

pub(crate) fn device() -> IpAddr {
    std::env::var("RDMA_KV_TEST_ADDR").expect("set RDMA_KV_TEST_ADDR").parse().unwrap()
}

pub(crate) fn rdma_listener() -> Listener {
    Listener::bind(SocketAddr::new(device(), 0)).unwrap()
}

pub(crate) fn shm_listener() -> Listener {
    let path = tempfile::NamedTempFile::new().unwrap().path().to_owned();
    Listener::bind(Address::Shm(path)).unwrap()
}

/// The client's and the server's end.
pub(crate) async fn pair(listener: &Listener, options: &StreamOptions) -> (Stream, Stream) {
    let accept = async { Stream::accept(listener.accept().await?, options).await };
    futures::try_join!(Stream::connect(listener.address(), options), accept).unwrap()
}

pub(crate) fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|index| (index % 251) as u8).collect()
}
