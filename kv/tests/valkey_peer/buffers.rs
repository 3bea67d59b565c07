//! RX buffers that size themselves, as Valkey's own client meets them.

use anyhow::Result;

use crate::{Peers, assert_same, noise};

/// What a quiet client holds, which is nearly all its RX buffer, after each step of a session.
fn sizes_in_kib(flags: &[&str]) -> Result<Vec<usize>> {
    const LOOK: &str = "PING\nCLIENT INFO\n";
    let peers = Peers::over_rdma(&[flags, &["--poll-mode", "sleep"]].concat())?;
    let value = "v".repeat(1 << 20);
    let streaming = format!("SET k {value}\n").repeat(2);
    // A pause, and then enough to use up the largest buffer, in pieces smaller than the smallest.
    let pieces = format!("SET slow {}\n{LOOK}", &value[..60 << 10]).repeat(70);
    let trickling = format!("BLPOP none 5.5\n{pieces}");
    let printed = peers.cli(&[], [LOOK, &streaming, LOOK, &trickling].concat().as_bytes())?;
    assert_same(&peers.cli(&["GET", "k"], b"")?, value.as_bytes());
    let printed = String::from_utf8(printed)?;
    let sizes = printed.split(' ').filter_map(|field| field.strip_prefix("tot-mem="));
    sizes.map(|bytes| Ok(bytes.parse::<usize>()? >> 16 << 6)).collect()
}

#[test]
#[ignore = "needs an RDMA device and Valkey"]
fn a_buffer_grows_for_a_client_that_streams_and_shrinks_when_it_slows() -> Result<()> {
    let sizes = sizes_in_kib(&[])?;
    assert!(sizes[0] == 64 && sizes[1] > 256, "{sizes:?}");
    assert!(sizes.windows(2).any(|pair| pair[1] < pair[0]), "{sizes:?}");
    Ok(())
}

#[test]
#[ignore = "needs an RDMA device and Valkey"]
fn a_size_that_is_set_stays() -> Result<()> {
    assert_eq!(sizes_in_kib(&["--rdma-rx-size", "128kb"])?, [128; 72]);
    Ok(())
}

#[test]
#[ignore = "needs an RDMA device and Valkey"]
fn an_idle_client_pins_little_and_a_large_get_copies_nothing() -> Result<()> {
    let peers = Peers::over_rdma(&["--poll-mode", "sleep", "--io-threads", "1"])?;
    let idle = peers.valkey.start_benchmark(peers.server.endpoint(), "-I -c 20")?;
    idle.wait_for("20 clients", || {
        Ok((peers.valkey.info(peers.server.tcp(), "rdma_connections")? == 20).then_some(()))
    })?;
    assert!(peers.valkey.info(peers.server.tcp(), "rdma_pinned_bytes")? < 20 * (200 << 10));

    let value = noise(4 << 20);
    peers.cli(&["-x", "SET", "k"], &value)?;
    assert_same(&peers.cli(&["GET", "k"], b"")?, &value);
    let bytes = |field| peers.valkey.info(peers.server.tcp(), field);
    assert_eq!(bytes("large_value_bytes_in_place")?, 4 << 20);
    assert_eq!(bytes("large_value_bytes_copied")?, 0);
    Ok(())
}
