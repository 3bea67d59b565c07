//! What connections cost while nothing happens on them.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::loads::{Load, TCP, Transport};
use crate::rig::{Contender, Rig};
use crate::table::versus;
use crate::traffic::await_clients;

const CLIENTS: u64 = 100;

/// Long enough to take in a keepalive of either server.
const WINDOW: Duration = Duration::from_secs(4);

pub(crate) fn print(rig: &Rig) -> Result<()> {
    let label = format!("{CLIENTS} idle connections");
    if rig.is_on(Transport::Shm) || !rig.wants(&label) {
        return Ok(());
    }
    let rounds = rig.alternate(rig.start_both("adaptive")?.each_ref(), |it| measure(rig, it))?;
    let count = if rig.is_on(Transport::Rdma) { 2 } else { 1 };
    let cells = (0..count).map(|column| versus(&rounds, |figures| figures[column]));
    rig.table("idle", &["% of a core", "pinned KiB/connection"][..count]).row(&label, cells);
    Ok(())
}

/// All that the process has pinned counts, its shared queues too.
fn measure(rig: &Rig, contender: &Contender) -> Result<[f64; 2]> {
    let (process, load) =
        (contender.server.process(), Load { transport: rig.options.transport, ..TCP });
    let clients = rig.drive(contender, &load, &format!("-I -c {CLIENTS}"))?;
    await_clients(rig, contender, CLIENTS).with_context(|| clients.report("printed:"))?;
    thread::sleep(Duration::from_secs(1));

    let (start, before) = (Instant::now(), process.cpu_time()?);
    thread::sleep(WINDOW);
    let share = (process.cpu_time()? - before).div_duration_f64(start.elapsed());
    let pinned = process.memory("VmPin")? as f64 / CLIENTS as f64;
    await_clients(rig, contender, CLIENTS).context("the server dropped idle connections")?;

    drop(clients);
    await_clients(rig, contender, 0)?;
    Ok([share * 100.0, pinned / 1024.0])
}
