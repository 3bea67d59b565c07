//! Runs a test on a fabric, in every poll mode, and checks that it leaks nothing.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rdma_kv_runtime::fabric::*;
use rdma_kv_runtime::{Builder, PollMode, time};

const PATIENCE: Duration = Duration::from_secs(120);

/// Declares tests that run on every fabric.
macro_rules! conformance {
    ($(async fn $name:ident($fabric:ident) $body:block)*) => {$(
        mod $name {
            use super::*;

            async fn test($fabric: Fabric) $body

            #[test]
            fn shm() {
                Fabric::Shm.run(test);
            }

            #[test]
            fn shm_with_delays() {
                (0..5).for_each(|seed| Fabric::Delayed(seed).run_in(&[rdma_kv_runtime::PollMode::Sleep], test));
            }

            #[test]
            #[ignore = "needs an RDMA device"]
            fn rdma() {
                Fabric::Rdma.run(test);
            }

            #[test]
            #[ignore = "needs an RDMA device"]
            fn rdma_isolated() {
                Fabric::RdmaIsolated.run_in(&[rdma_kv_runtime::PollMode::Sleep], test);
            }
        }
    )*};
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fabric {
    Rdma,
    RdmaIsolated,
    Shm,
    /// shm with delayed completions, short writes and a tiny send queue, from this seed.
    Delayed(u64),
}

impl Fabric {
    pub(crate) fn run(self, test: impl AsyncFn(Self)) {
        // A card's profile changes nothing of how a core waits.
        let modes = [PollMode::Sleep, PollMode::Adaptive, PollMode::Busy];
        self.run_in(&modes[..if std::env::var_os("RDMA_KV_CARD").is_some() { 1 } else { 3 }], test);
    }

    pub(crate) fn run_in(self, modes: &[PollMode], test: impl AsyncFn(Self)) {
        let _alone = alone();
        // librdmacm opens the devices once, for good.
        devices().unwrap();
        let descriptors = descriptors();
        for &mode in modes {
            println!("{self:?}, {mode}");
            let seed = if let Self::Delayed(seed) = self { Some(seed) } else { None };
            faults::inject(seed.map(|seed| faults::Faults { seed, cut_at: None }));
            let started = Instant::now();
            let checked = async {
                test(self).await;
                eventually("every queue pair is destroyed", || usage().queue_pairs == 0).await;
            };
            let builder = Builder::new().cores(2).poll_mode(mode);
            builder.block_on(time::timeout(PATIENCE, checked)).unwrap().unwrap();
            // The time-out's own wake-up would rescue a test that had lost one.
            assert!(started.elapsed() < PATIENCE);
            assert_eq!((usage().buffers, self::descriptors()), (0, descriptors));
        }
    }

    pub(crate) fn options(self) -> Options {
        if self == Self::RdmaIsolated { Options::new().isolated() } else { Options::new() }
    }

    pub(crate) fn listen(self) -> Listener {
        match self {
            Self::Rdma | Self::RdmaIsolated => {
                Listener::bind(SocketAddr::new(address("RDMA_KV_TEST_ADDR"), 0))
            }
            Self::Shm | Self::Delayed(_) => Listener::bind(Address::Shm(socket_path())),
        }
        .unwrap()
    }

    /// The connecting and the accepting end, both on this core.
    pub(crate) async fn pair(self) -> (QueuePair, QueuePair) {
        self.pair_with(&self.options()).await
    }

    pub(crate) async fn pair_with(self, options: &Options) -> (QueuePair, QueuePair) {
        let listener = self.listen();
        pair_at(&listener, listener.address(), options).await
    }
}

pub(crate) async fn pair_at(
    listener: &Listener,
    at: &Address,
    options: &Options,
) -> (QueuePair, QueuePair) {
    let accept = async { listener.accept().await?.accept(options).await };
    futures::try_join!(QueuePair::connect(at, options), accept).unwrap()
}

/// The counts of what is in use are the whole process's.
pub(crate) fn alone() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn address(variable: &str) -> IpAddr {
    std::env::var(variable).unwrap_or_else(|_| panic!("set {variable}")).parse().unwrap()
}

pub(crate) fn socket_path() -> std::path::PathBuf {
    tempfile::NamedTempFile::new().unwrap().path().to_owned()
}

fn descriptors() -> usize {
    std::fs::read_dir("/proc/self/fd").unwrap().count()
}

pub(crate) async fn eventually(what: &str, holds: impl Fn() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE / 4, "still not so: {what}; {:?}", usage());
        time::sleep(Duration::from_millis(2)).await;
    }
}

pub(crate) fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|index| (index % 251) as u8).collect()
}

pub(crate) fn buffer(bytes: &[u8]) -> Buffer {
    Buffer::copy_of(bytes).unwrap()
}

pub(crate) fn contents(region: &Region) -> Vec<u8> {
    let mut bytes = vec![0; region.len()];
    region.read(0, &mut bytes);
    bytes
}

pub(crate) async fn send(from: &QueuePair, bytes: &[u8]) {
    from.send(buffer(bytes)).await.0.unwrap();
}

/// The next message, which must be data.
pub(crate) async fn receive(at: &QueuePair) -> Vec<u8> {
    let mut bytes = vec![0; 4096];
    let message = at.recv(&mut bytes).await.unwrap();
    let Some(Message::Data(len)) = message else { panic!("received {message:?}") };
    bytes.truncate(len);
    bytes
}

/// Waits until the connection is over, in whichever way, with no message before that.
pub(crate) async fn ends(at: &QueuePair) {
    let last = at.recv(&mut [0; 4096]).await;
    assert!(!matches!(last, Ok(Some(_))), "received {last:?}");
}
