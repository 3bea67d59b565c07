//! What only RDMA has: devices, IP addresses, work requests and pinned memory.

use std::future::poll_fn;
use std::io::{ErrorKind, IoSlice};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use rdma_kv_runtime::fabric::*;
use rdma_kv_runtime::{Builder, Handle, IoBackend, PollMode};

use crate::harness::*;

fn once(test: impl AsyncFn(Fabric)) {
    Fabric::Rdma.run_in(&[PollMode::Sleep], test);
}

fn port(listener: &Listener) -> u16 {
    let Address::Rdma(address) = listener.address() else { panic!("{listener:?}") };
    address.port()
}

async fn greet(listener: &Listener, ip: IpAddr) {
    let at = SocketAddr::new(ip, port(listener));
    let accept = async {
        let incoming = listener.accept().await?;
        assert_eq!((incoming.peer_addr().unwrap().ip(), incoming.local_addr()), (ip, Some(at)));
        incoming.accept(&Options::new()).await
    };
    let options = Options::new();
    let (client, server) = futures::try_join!(QueuePair::connect(at, &options), accept).unwrap();
    send(&client, &pattern(1000)).await;
    assert_eq!(receive(&server).await, pattern(1000));
}

#[test]
#[ignore = "needs an RDMA device with an IPv6 address"]
fn ipv6_and_ipv4_share_a_port() {
    once(async |_| {
        let four = Listener::bind(SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0))).unwrap();
        let six = Listener::bind(SocketAddr::from((Ipv6Addr::UNSPECIFIED, port(&four)))).unwrap();
        greet(&six, address("RDMA_KV_TEST_ADDR6")).await;
        greet(&four, address("RDMA_KV_TEST_ADDR")).await;
    });
}

#[test]
#[ignore = "needs the guest"]
fn guest_only_soft_roce_is_found_to_have_everything() {
    let _alone = alone();
    let expected = "isolation=windows,large_writes=in-place,reads=in-place,receives=shared,inline=220,ordering=relaxed";
    let device = &devices().unwrap()[0];
    assert_eq!(device.paths(&Options::new().shared_receives()).to_string(), expected);
}

#[test]
#[ignore = "needs two RDMA devices"]
fn one_listener_serves_two_devices() {
    once(async |_| {
        assert!(devices().unwrap().len() >= 2);
        let listener = Listener::bind(SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0))).unwrap();
        greet(&listener, address("RDMA_KV_TEST_ADDR")).await;
        greet(&listener, address("RDMA_KV_TEST_ADDR2")).await;
    });
}

#[test]
#[ignore = "needs an RDMA device"]
fn a_port_in_use_and_an_address_on_no_device_are_named() {
    once(async |_| {
        let everywhere = Listener::bind(SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0))).unwrap();
        let taken = SocketAddr::new(address("RDMA_KV_TEST_ADDR"), port(&everywhere));
        let error = Listener::bind(taken).unwrap_err();
        assert_eq!(error.to_string(), format!("RDMA port {} is in use", taken.port()));

        for ip in ["127.0.0.1", "203.0.113.9"] {
            let error = Listener::bind(SocketAddr::new(ip.parse().unwrap(), 0)).unwrap_err();
            assert_eq!(error.to_string(), format!("{ip} is on no RDMA device"));
        }
    });
}

#[test]
#[ignore = "needs an RDMA device"]
fn posts_are_chained_inline_and_mostly_unsignalled() {
    once(async |fabric| {
        let (client, server) = fabric.pair().await;
        let grant = server.grant(&Region::new(8, Access::WRITE).unwrap()).await.unwrap();
        let before = Handle::current().stats(0);
        for _ in 0..40 {
            poll_fn(|cx| client.poll_write(cx, &[IoSlice::new(b"x")], grant.remote(), None))
                .await
                .unwrap();
        }
        client.flush().await.unwrap();
        let after = Handle::current().stats(0);
        assert_eq!(after.posts - before.posts, 40);
        assert_eq!(after.post_batches - before.post_batches, 1);
        assert_eq!(after.inline_posts - before.inline_posts, 40);
        assert_eq!(after.signalled_posts - before.signalled_posts, 3);
    });
}

#[test]
#[ignore = "needs an RDMA device"]
fn a_transfer_may_exceed_the_largest_work_request() {
    // Soft-RoCE moves 8 MiB at most, so the pieces also outnumber the send queue.
    const LEN: usize = (16 << 20) + 5;
    once(async |fabric| {
        let (client, server) = fabric.pair_with(&Options::new().send_depth(2)).await;
        let region = Region::new(LEN, Access::READ | Access::WRITE).unwrap();
        let grant = server.grant(&region).await.unwrap();
        let data = pattern(LEN);
        let (result, mut bytes) =
            client.write_with_immediate(buffer(&data), grant.remote(), 7).await;
        result.unwrap();
        assert_eq!(server.recv(&mut []).await.unwrap(), Some(Message::Immediate(7)));
        bytes.fill(0);
        let (result, bytes) = client.read(bytes, grant.remote()).await;
        result.unwrap();
        assert!(*bytes == data);
    });
}

#[test]
#[ignore = "needs an RDMA device"]
fn more_connections_than_one_completion_queue_holds() {
    once(async |fabric| {
        let options = Options::new().send_depth(4096).recv_depth(4096).max_message(8);
        let mut pairs = Vec::new();
        for _ in 0..4 {
            pairs.push(fabric.pair_with(&options).await);
        }
        for (client, server) in &pairs {
            send(client, b"hello").await;
            assert_eq!(receive(server).await, b"hello");
        }
    });
}

#[test]
#[ignore = "needs an RDMA device"]
fn a_flood_on_the_shared_queue_ends_only_its_own_connection() {
    once(async |fabric| {
        let options = Options::new().shared_receives();
        let (bystander, flooded) =
            (fabric.pair_with(&options).await, fabric.pair_with(&options).await);
        let mut sent = 0;
        while poll_fn(|cx| flooded.0.poll_send(cx, b"")).await.is_ok() {
            sent += 1;
            assert!(sent < 100_000);
        }
        for _ in 0..16_384 {
            assert_eq!(receive(&flooded.1).await, b"");
        }
        assert_eq!(flooded.1.recv(&mut []).await.unwrap_err().kind(), ErrorKind::QuotaExceeded);
        send(&bystander.0, b"fine").await;
        assert_eq!(receive(&bystander.1).await, b"fine");
    });
}

#[test]
#[ignore = "needs an RDMA device"]
fn epoll_and_any_completion_vector_work() {
    let _alone = alone();
    for vector in [None, Some(0), Some(1), Some(u32::MAX)] {
        let builder =
            Builder::new().cores(1).poll_mode(PollMode::Sleep).io_backend(IoBackend::Epoll);
        let test = async { greet(&Fabric::Rdma.listen(), address("RDMA_KV_TEST_ADDR")).await };
        builder.completion_vector(vector).block_on(test).unwrap();
    }
}

#[test]
#[ignore = "needs an RDMA device"]
fn a_connection_may_outlive_its_runtime() {
    let _alone = alone();
    let (client, listener) = rdma_kv_runtime::block_on(async {
        let listener = Fabric::Rdma.listen();
        (pair_at(&listener, listener.address(), &Options::new()).await, listener)
    })
    .unwrap();
    assert_eq!(usage().queue_pairs, 0);
    assert!(futures::executor::block_on(client.0.send(buffer(b"x"))).0.is_err());
    assert_eq!(
        futures::executor::block_on(listener.accept()).unwrap_err().kind(),
        ErrorKind::NotConnected
    );
}

#[test]
#[ignore = "needs an RDMA device"]
fn pinned_memory_is_released_while_the_runtime_runs() {
    once(async |fabric| {
        let (client, server) = fabric.pair().await;
        send(&client, &pattern(4000)).await;
        assert!(usage().pinned_bytes > 0);
        drop((client, server));
        eventually("nothing is pinned", || {
            (usage().memory_regions, usage().pinned_bytes) == (0, 0)
        })
        .await;
    });
}

#[test]
#[ignore = "needs an RDMA device"]
fn at_the_locked_memory_limit_errors_name_it_and_writes_go_inline() {
    const NAME: &str = "verbs::at_the_locked_memory_limit_errors_name_it_and_writes_go_inline";
    if std::env::var_os("RDMA_KV_TEST_LIMITED").is_none() {
        let _alone = alone();
        // Root is exempt from the limit, unless it gives up a capability.
        let script = r#"ulimit -l 16384; [ "$(id -u)" != 0 ] || set -- setpriv --bounding-set=-ipc_lock "$@"; exec "$@""#;
        let output = std::process::Command::new("sh")
            .args(["-c", script, "sh"])
            .arg(std::env::current_exe().unwrap())
            .args(["--ignored", "--exact", NAME])
            .env("RDMA_KV_TEST_LIMITED", "1")
            .output()
            .unwrap();
        assert!(String::from_utf8_lossy(&output.stdout).contains("1 passed"), "{output:?}");
        return;
    }
    once(async |fabric| {
        let (client, server) = fabric.pair().await;
        let error = server.grant(&Region::new(64 << 20, Access::WRITE).unwrap()).await.unwrap_err();
        let expected =
            "cannot register 64 MiB: the locked-memory limit is 16 MiB (raise it with ulimit -l)";
        assert_eq!((error.kind(), error.to_string()), (ErrorKind::OutOfMemory, expected.into()));

        let region = Region::new(50_000, Access::WRITE).unwrap();
        let grant = server.grant(&region).await.unwrap();
        let hog = || {
            Some(Region::new(100 << 10, Access::READ).unwrap()).filter(|hog| hog.register().is_ok())
        };
        let _hogs = Vec::from_iter(std::iter::from_fn(hog));
        let (data, mut written) = (pattern(50_000), 0);
        while written < data.len() {
            let (rest, to) =
                ([IoSlice::new(&data[written..])], grant.remote().slice(written as u64..).unwrap());
            written += poll_fn(|cx| client.poll_write(cx, &rest, to, None)).await.unwrap();
        }
        client.flush().await.unwrap();
        assert!(contents(&region) == data);
        assert!(Handle::current().stats(0).inline_posts > 200);
    });
}
