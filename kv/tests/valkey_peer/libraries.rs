//! Client libraries that were written for Valkey.

use std::env;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use rdma_kv_benches::Process;

use crate::Peers;

fn run_session(interpreter: &str, script: &str) -> Result<()> {
    let folder = env::var_os("RDMA_KV_LIBRARIES")
        .context("RDMA_KV_LIBRARIES must be what scripts/libraries prints")?;
    let (folder, peers) = (Path::new(&folder), Peers::start(&["--io-threads", "2"], None)?);
    let mut command = Command::new(interpreter);
    command.env("PYTHONPATH", folder.join("python")).env("NODE_PATH", folder.join("node_modules"));
    command.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/valkey_peer").join(script));
    assert_eq!(
        Process::spawn(command.arg(peers.server.port().to_string()), b"")?.output()?,
        b"done\n"
    );
    Ok(())
}

#[test]
#[ignore = "needs valkey-py"]
fn host_valkey_py_has_a_session() -> Result<()> {
    run_session("python3", "session.py")
}

#[test]
#[ignore = "needs ioredis"]
fn host_ioredis_has_a_session() -> Result<()> {
    run_session("node", "session.js")
}

#[test]
#[ignore = "needs BullMQ"]
fn host_bullmq_delays_and_retries_a_job() -> Result<()> {
    run_session("node", "bullmq_job.js")
}

#[test]
#[ignore = "needs RQ"]
fn host_rq_delays_and_retries_a_job() -> Result<()> {
    run_session("python3", "rq_job.py")
}

#[test]
#[ignore = "needs redis-py"]
fn host_redis_pys_cache_sees_an_invalidation() -> Result<()> {
    run_session("python3", "client_cache.py")
}
