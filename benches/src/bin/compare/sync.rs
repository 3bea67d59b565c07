//! Full syncs: Valkey's over TCP, with its fastest settings, and ours by reads.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use memmap2::{Advice, MmapMut};
use rdma_kv_benches::{Endpoint, Server};

use crate::loads::Transport;
use crate::rig::{Make, Rig};
use crate::table::versus;

const VALKEY_FLAGS: &str =
    "--rdbcompression no --repl-diskless-sync yes --repl-diskless-load swapdb";

/// No process is pinned: there are more of them than CPUs.
pub(crate) fn print(rig: &Rig) -> Result<()> {
    let bytes = match rig.options.transport {
        Transport::Tcp => return Ok(()),
        Transport::Shm => 1 << 30,
        Transport::Rdma => 32 << 20,
    } / rig.options.shrink.get();
    rig.use_both_cpus()?;
    let mut table = rig.table("full sync, Valkey on TCP", &["seconds", "primary's CPU seconds"]);
    for (size, name) in [(1 << 20, "1 MiB"), (1 << 10, "1 KiB")] {
        let label = |count| format!("{} MiB of {name} values to {count}", bytes >> 20);
        let counts = Vec::from_iter((1..=3).filter(|&count| rig.wants(&label(count))));
        if counts.is_empty() {
            continue;
        }
        let (valkey, ours) = (start(rig, Make::Valkey)?, start(rig, Make::Ours)?);
        for primary in [&valkey, &ours] {
            let (keys, pipeline) = (bytes / size, (65_536 / size).max(1));
            rig.valkey.benchmark(
                primary.tcp(),
                &format!("-c 1 -P {pipeline} -d {size} --sequential -t set -r {keys} -n {keys}"),
            )?;
        }
        for count in counts {
            let pair = |_| {
                Ok([
                    measure(rig, &valkey, Make::Valkey, count, bytes)?,
                    measure(rig, &ours, Make::Ours, count, bytes)?,
                ])
            };
            let rounds = (0..rig.options.pairs.get()).map(pair).collect::<Result<Vec<_>>>()?;
            table.row(&label(count), [0, 1].map(|column| versus(&rounds, |it| it[column])));
        }
    }
    Ok(())
}

fn start(rig: &Rig, make: Make) -> Result<Server> {
    let mut command = rig.command(make, "sleep");
    if make == Make::Valkey {
        return Server::start(command.args(VALKEY_FLAGS.split(' ')), None);
    }
    Server::start(
        command.args(["--repl-transport", &rig.options.transport.to_string()]),
        rig.device(),
    )
}

fn measure(rig: &Rig, primary: &Server, make: Make, count: usize, bytes: u32) -> Result<[f64; 2]> {
    let replicas = (0..count).map(|_| start(rig, make)).collect::<Result<Vec<_>>>()?;
    // With no delay but for the last replica's request, so that they share one snapshot.
    primary.ask(&format!(
        "CONFIG SET repl-diskless-sync-delay 60 repl-diskless-sync-max-replicas {count}"
    ))?;
    let host = match (make, rig.device(), primary.shm()) {
        (Make::Ours, Some(device), _) => device.to_string(),
        (Make::Ours, None, Endpoint::Shm(path)) => path.display().to_string(),
        _ => "127.0.0.1".into(),
    };
    warm_memory(count * bytes as usize * 3 / 2)?;
    let (before, started) = (cpu_seconds(primary)?, Instant::now());
    replicas
        .iter()
        .try_for_each(|it| it.ask(&format!("REPLICAOF {host} {}", primary.port())).map(drop))?;
    for replica in &replicas {
        while !replica.ask("INFO replication")?.contains("master_link_status:up") {
            ensure!(
                started.elapsed() < Duration::from_secs(600),
                replica.process().report("has not synced")
            );
            thread::sleep(Duration::from_millis(10));
        }
    }
    let elapsed = started.elapsed();
    for replica in &replicas {
        ensure!(replica.ask("DBSIZE")? == primary.ask("DBSIZE")?, "a replica lacks keys");
    }
    // A child's time counts only once it has been waited for.
    primary.process().wait_for("the end of its child", || {
        Ok(primary.ask("INFO")?.contains("rdb_bgsave_in_progress:0").then_some(()))
    })?;
    Ok([elapsed.as_secs_f64(), cpu_seconds(primary)? - before])
}

/// A virtual machine may hand its free pages back to its host. Their next use then takes several
/// times as long as a sync, above all for a replica that uses huge pages, as ours does.
fn warm_memory(bytes: usize) -> Result<()> {
    let mut pages = MmapMut::map_anon(bytes)?;
    // The largest free blocks are the ones that go back. A kernel may lack huge pages.
    let _ = pages.advise(Advice::HugePage);
    pages.iter_mut().step_by(4096).for_each(|byte| *byte = 1);
    Ok(())
}

fn cpu_seconds(server: &Server) -> Result<f64> {
    let info = server.ask("INFO cpu")?;
    let children =
        info.lines().filter_map(|line| line.split_once("_children:")?.1.parse::<f64>().ok());
    Ok(server.process().cpu_time()?.as_secs_f64() + children.sum::<f64>())
}
