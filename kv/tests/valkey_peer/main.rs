//! Valkey's unmodified `valkey-cli` and `valkey-benchmark` against the real `rdma-kv-server`.

use std::env;
use std::net::IpAddr;
use std::process::Command;

use anyhow::{Context, Result};
use rdma_kv_benches::{Endpoint, Server, Valkey};

mod boundaries;
mod buffers;
mod libraries;
mod suite;
mod tools;
mod traffic;

/// Our server, and Valkey's tools to talk to it.
struct Peers {
    server: Server,
    valkey: Valkey,
}

impl Peers {
    /// Starts a server that the tools reach over RDMA.
    fn over_rdma(flags: &[&str]) -> Result<Self> {
        let device = env::var("RDMA_KV_TEST_ADDR")
            .context("RDMA_KV_TEST_ADDR must be the IPv4 address of an RDMA device")?;
        let peers = Self::start(flags, Some(device.parse()?))?;
        assert!(matches!(peers.server.endpoint(), Endpoint::Rdma(_)));
        Ok(peers)
    }

    fn start(flags: &[&str], device: Option<IpAddr>) -> Result<Self> {
        let valkey = Valkey::from_env()?;
        let mut command = Command::new(env!("CARGO_BIN_EXE_rdma-kv-server"));
        Ok(Self { server: Server::start(command.args(flags), device)?, valkey })
    }

    /// Runs `valkey-cli` over the transport under test, on a new connection.
    fn cli(&self, args: &[&str], input: &[u8]) -> Result<Vec<u8>> {
        self.valkey.cli(self.server.endpoint(), args, input)
    }

    fn cli_over_tcp(&self, args: &[&str], input: &[u8]) -> Result<Vec<u8>> {
        self.valkey.cli(self.server.tcp(), args, input)
    }
}

/// Bytes of every value, with no period that could hide a misplaced or repeated piece.
fn noise(len: usize) -> Vec<u8> {
    let mut state = len as u64;
    let next = move |_| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        state.to_be_bytes()[0]
    };
    (0..len).map(next).collect()
}

/// Like `assert_eq!`, without printing megabytes.
#[track_caller]
fn assert_same(found: &[u8], expected: &[u8]) {
    assert!(
        found == expected,
        "found {} bytes and expected {}; the first {} agree",
        found.len(),
        expected.len(),
        found.iter().zip(expected).take_while(|(a, b)| a == b).count(),
    );
}
