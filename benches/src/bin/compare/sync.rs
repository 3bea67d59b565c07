//! Full syncs: Valkey's over TCP, with its fastest settings, and ours by reads.

use std::net::IpAddr;
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rdma_kv_benches::{Endpoint, Server, Valkey};

use crate::table;

const VALKEY_FLAGS: &str =
    "--rdbcompression no --repl-diskless-sync yes --repl-diskless-load swapdb";

pub(crate) struct Syncs<'a> {
    pub(crate) valkey: &'a Valkey,
    pub(crate) ours: &'a Path,
    /// Ours go over RDMA on this device, and otherwise over shared memory.
    pub(crate) device: Option<IpAddr>,
    pub(crate) bytes: u64,
    pub(crate) pairs: u32,
}

impl Syncs<'_> {
    /// No process is pinned: there are more of them than this needs CPUs.
    pub(crate) fn print(&self, only: &str) -> Result<()> {
        let mut heading =
            Some(table::heading("Full sync, Valkey on TCP", &["seconds", "primary's CPU seconds"]));
        for (size, name) in [(1 << 20, "1 MiB"), (1 << 10, "1 KiB")] {
            let label =
                |count| format!("sync {} MiB of {name} values to {count}", self.bytes >> 20);
            let counts = Vec::from_iter((1..=3).filter(|&count| label(count).contains(only)));
            if counts.is_empty() {
                continue;
            }
            heading.take().inspect(|heading| println!("{heading}"));
            let (primaries, keys) = ([self.start(false)?, self.start(true)?], self.bytes / size);
            for primary in &primaries {
                let pipeline = (65_536 / size).max(1);
                self.valkey.benchmark(
                    primary.tcp(),
                    &format!(
                        "-c 1 -P {pipeline} -d {size} --sequential -t set -r {keys} -n {keys}"
                    ),
                )?;
            }
            for count in counts {
                let pair = |_| {
                    Ok([
                        self.measure(&primaries[0], false, count)?,
                        self.measure(&primaries[1], true, count)?,
                    ])
                };
                println!(
                    "{}",
                    table::row(
                        &label(count),
                        &(0..self.pairs).map(pair).collect::<Result<Vec<_>>>()?
                    )
                );
            }
        }
        Ok(())
    }

    fn start(&self, is_ours: bool) -> Result<Server> {
        if is_ours {
            let transport = if self.device.is_some() { "rdma" } else { "shm" };
            let flags = ["--io-threads", "1", "--repl-transport", transport];
            Server::start(Command::new(self.ours).args(Server::WITH_SHM).args(flags), self.device)
        } else {
            Server::start(Command::new(self.valkey.server()).args(VALKEY_FLAGS.split(' ')), None)
        }
    }

    fn measure(&self, primary: &Server, is_ours: bool, count: usize) -> Result<[f64; 2]> {
        let replicas = (0..count).map(|_| self.start(is_ours)).collect::<Result<Vec<_>>>()?;
        // With no delay but for the last replica's request, so that they share one snapshot.
        primary.ask(&format!(
            "CONFIG SET repl-diskless-sync-delay 60 repl-diskless-sync-max-replicas {count}"
        ))?;
        let host = match (is_ours, self.device, primary.shm()) {
            (true, Some(device), _) => device.to_string(),
            (true, None, Endpoint::Shm(path)) => path.display().to_string(),
            _ => "127.0.0.1".into(),
        };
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
}

fn cpu_seconds(server: &Server) -> Result<f64> {
    let info = server.ask("INFO cpu")?;
    let children =
        info.lines().filter_map(|line| line.split_once("_children:")?.1.parse::<f64>().ok());
    Ok(server.process().cpu_time()?.as_secs_f64() + children.sum::<f64>())
}
