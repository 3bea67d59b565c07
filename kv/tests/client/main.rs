//! Our client and tools, against our server and Valkey's, on every transport.

mod batches;
mod bench;
mod calls;
mod cli;
mod cluster;
mod direct;
mod failures;
mod flags;

use std::env;
use std::net::IpAddr;
use std::process::Command;

use anyhow::{Context, Result};
use rdma_kv_benches::{Endpoint, Server, Valkey};

fn ours(device: Option<IpAddr>, flags: &[&str]) -> Result<Server> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rdma-kv-server"));
    Server::start(command.args(Server::WITH_SHM).args(flags), device)
}

fn valkey(device: Option<IpAddr>, flags: &[&str]) -> Result<Server> {
    Server::start(Command::new(Valkey::from_env()?.server()).args(flags), device)
}

fn device() -> Result<Option<IpAddr>> {
    let address = env::var("RDMA_KV_TEST_ADDR").context("RDMA_KV_TEST_ADDR must be set")?;
    Ok(Some(address.parse()?))
}

/// Runs the calling module's `exercise` on each pair of a server and a transport.
macro_rules! everywhere {
    () => {
        $crate::everywhere! {
            over_tcp: ours(None).tcp;
            over_unix: ours(None).unix;
            over_shm: ours(None).shm;
            #[ignore = "needs an RDMA device"] over_rdma: ours($crate::device()?).endpoint;
            #[ignore = "needs Valkey"] host_valkey_over_tcp: valkey(None).tcp;
            #[ignore = "needs an RDMA device and Valkey"] valkey_over_rdma: valkey($crate::device()?).endpoint;
        }
    };
    ($($(#[$ignore:meta])? $name:ident: $server:ident($device:expr).$endpoint:ident;)+) => {$(
        #[test]
        $(#[$ignore])?
        fn $name() -> anyhow::Result<()> {
            exercise($crate::$server($device, &[])?.$endpoint())
        }
    )+};
}
use everywhere;

/// Runs each of these tests, which take a server and its endpoint, over shm and over RDMA.
macro_rules! on_each_fabric {
    ($($test:ident),+) => {$(
        mod $test {
            use super::*;

            #[test]
            fn over_shm() -> Result<()> {
                let server = $crate::ours(None, &[])?;
                $test(&server, server.shm())
            }

            #[test]
            #[ignore = "needs an RDMA device"]
            fn over_rdma() -> Result<()> {
                let server = $crate::ours($crate::device()?, &[])?;
                $test(&server, server.endpoint())
            }
        }
    )+};
}
use on_each_fabric;

/// A number in a server's `INFO`.
fn count(server: &Server, field: &str) -> Result<usize> {
    let info = server.ask("INFO")?;
    let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    Ok(value.unwrap_or(field).parse()?)
}

fn tool(program: &str, endpoint: Endpoint, args: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(endpoint.flags()).args(args).env_remove("VALKEYCLI_AUTH");
    command
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}
