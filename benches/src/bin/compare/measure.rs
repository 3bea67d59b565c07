//! One measurement of one server.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rdma_kv_benches::{Process, Server, Summary, Valkey};

use crate::loads::{IDLE_CLIENTS, Load};

/// Long enough to take in a keepalive, which Valkey sends every 3 s.
const IDLE_WINDOW: Duration = Duration::from_secs(3);

/// The headings of what [`traffic`] returns.
pub(crate) const TRAFFIC: [&str; 4] = ["requests/s", "p50 µs", "p99 µs", "server CPU µs/request"];
/// The heading of what [`idle`] returns.
pub(crate) const IDLE: [&str; 1] = ["% of a core"];

/// Sets every key of `load`, so that no GET misses and no SET grows the table.
pub(crate) fn fill(valkey: &Valkey, server: &Server, load: &Load) -> Result<()> {
    let filler = Load { clients: 1, pipeline: load.keys.min(200), ..*load };
    valkey.benchmark(server.tcp(), &format!("{filler} --sequential -t set -n {}", load.keys))?;
    let keys = String::from_utf8(valkey.cli(server.tcp(), &["DBSIZE"], b"")?)?;
    ensure!(keys == load.keys.to_string(), "{keys} keys were set, not {}", load.keys);
    Ok(())
}

/// `start` starts the client with the given flags.
pub(crate) fn traffic(
    valkey: &Valkey,
    server: &Server,
    load: &Load,
    start: impl Fn(&str) -> Result<Process>,
) -> Result<[f64; 4]> {
    let run = |requests: u32| {
        let before = server.process().cpu_time()?;
        let summaries = Summary::read(start(&format!("{load} -n {requests}"))?)?;
        let Ok([summary]) = <[_; 1]>::try_from(summaries) else {
            bail!("a row must name exactly one test");
        };
        await_clients(valkey, server, 0)?;
        Ok((summary, (server.process().cpu_time()? - before).as_secs_f64()))
    };
    // Connecting costs much over RDMA. A run that does little else shows how much to take off.
    let (_, connecting) = run(load.one_round())?;
    let (summary, total) = run(load.requests)?;
    let per_request = (total - connecting) / f64::from(load.requests - load.one_round());
    Ok([summary.rate, summary.p50 * 1e3, summary.p99 * 1e3, per_request * 1e6])
}

pub(crate) fn idle(valkey: &Valkey, server: &Server) -> Result<[f64; 1]> {
    let clients = valkey.start_benchmark(server.endpoint(), &format!("-I -c {IDLE_CLIENTS}"))?;
    await_clients(valkey, server, IDLE_CLIENTS).with_context(|| clients.report("printed:"))?;
    thread::sleep(Duration::from_secs(1));

    let (start, before) = (Instant::now(), server.process().cpu_time()?);
    thread::sleep(IDLE_WINDOW);
    let share = (server.process().cpu_time()? - before).div_duration_f64(start.elapsed());
    await_clients(valkey, server, IDLE_CLIENTS).context("the server dropped idle connections")?;

    drop(clients);
    await_clients(valkey, server, 0)?;
    Ok([share * 100.0])
}

/// Waits until the server has `count` connections besides the one that asks, so that the cost of
/// one run's disconnections does not fall into the next.
fn await_clients(valkey: &Valkey, server: &Server, count: u64) -> Result<()> {
    server.process().wait_for(&format!("{count} clients"), || {
        Ok((valkey.info(server.tcp(), "connected_clients")? == count + 1).then_some(()))
    })
}
