//! The fabric by itself, as the `perftest` tools measure it.

use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use rdma_kv_benches::Process;

use crate::rig::Rig;

/// In microseconds: twice the median that `ib_send_lat` reports.
pub(crate) fn round_trip(rig: &Rig, len: u32) -> Result<f64> {
    Ok(2.0 * run(rig, "ib_send_lat", &format!("-s {len} -n 2000"), 4)?)
}

/// In MiB/s. `program` is `ib_write_bw` or `ib_read_bw`.
pub(crate) fn bandwidth(rig: &Rig, program: &str, len: u32, count: u32) -> Result<f64> {
    run(rig, program, &format!("-s {len} -n {}", count.max(5)), 3)
}

/// Returns the given column of the results.
fn run(rig: &Rig, program: &str, flags: &str, column: usize) -> Result<f64> {
    const ATTEMPTS: usize = 10;
    let device = rig.device().context("perftest needs a device")?.to_string();
    let flags = Vec::from_iter(["--rdma_cm", "--CPU-freq"].into_iter().chain(flags.split(' ')));
    let _server = rig.on_server_cpu(|| Process::spawn(Command::new(program).args(&flags), b""))?;
    // Nothing tells when the server listens.
    let attempt = || {
        thread::sleep(Duration::from_millis(500));
        Process::spawn(rig.client(Path::new(program)).args(&flags).arg(&device), b"")?.output()
    };
    let printed = (1..ATTEMPTS).fold(attempt(), |outcome, _| outcome.or_else(|_| attempt()))?;
    let printed = String::from_utf8_lossy(&printed);
    let mut results = printed.lines().skip_while(|line| !line.contains("#bytes")).skip(1);
    let figure = results.find_map(|line| line.split_whitespace().nth(column)?.parse().ok());
    figure.with_context(|| format!("no results in {printed:?}"))
}
