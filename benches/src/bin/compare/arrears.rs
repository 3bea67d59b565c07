//! Whether work in the background keeps up with clients that make it as fast as they can.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use rdma_kv_benches::Server;

use crate::loads::Transport;
use crate::rig::{Make, Rig};
use crate::table::versus;

const EXPIRING: &str = "-c 50 -P 100 -n 2000000000 -r 2000000000 set k:__rand_int__ v px 100";
const LARGE: &str = "-c 4 -r 100 -d 1048576 -t set";

pub(crate) fn print(rig: &Rig) -> Result<()> {
    if !rig.is_on(Transport::Tcp) {
        return Ok(());
    }
    let rounds = |measure: fn(&Rig, Make) -> Result<[f64; 2]>| {
        let pair = |_| Ok([measure(rig, Make::Valkey)?, measure(rig, Make::Ours)?]);
        (0..rig.options.pairs.get()).map(pair).collect::<Result<Vec<_>>>()
    };
    let label = "SET PX 100 -c 50 -P 100, for 12 s";
    if rig.wants(label) {
        let (rounds, columns) = (rounds(expire)?, ["% of the keys left", "M keys written"]);
        rig.table("expiry", &columns).row(label, [0, 1].map(|it| versus(&rounds, |row| row[it])));
    }
    let label = "SET -c 4 -d 1048576 -r 100";
    if rig.wants(label) {
        let rounds = rounds(replicate)?;
        let [theirs, ours] = [0, 1].map(|make| rounds.iter().map(|it| it[make][1]).sum::<f64>());
        let cells = [versus(&rounds, |it| it[0]), format!("{theirs} → {ours}")];
        rig.table("with a replica", &["primary's CPU µs/request", "links lost"]).row(label, cells);
    }
    Ok(())
}

fn expire(rig: &Rig, make: Make) -> Result<[f64; 2]> {
    let server = rig.start(make, "adaptive")?.server;
    let _load = rig.valkey.start_benchmark(server.tcp(), EXPIRING)?;
    thread::sleep(Duration::from_secs(12) / rig.options.shrink.get());
    let info = server.ask("INFO stats keyspace")?;
    let field = |name: &str| {
        let digits = info.split_once(name)?.1.split(|it: char| !it.is_ascii_digit()).next()?;
        digits.parse::<f64>().ok()
    };
    let (left, expired) = field("db0:keys=").zip(field("expired_keys:")).context("no keys")?;
    Ok([100.0 * left / (left + expired), (left + expired) / 1e6])
}

/// The replica is of the same make, and has the client's CPU.
fn replicate(rig: &Rig, make: Make) -> Result<[f64; 2]> {
    let (primary, requests) = (rig.start(make, "sleep")?.server, 1200 / rig.options.shrink.get());
    primary.ask("CONFIG SET repl-diskless-sync-delay 0")?;
    let mut command = rig.command(make, "sleep");
    let port = primary.port().to_string();
    let _replica = Server::start(command.args(["--replicaof", "127.0.0.1", &port]), None)?;
    // The first run sets every key, and touches the memory.
    let run = |requests| {
        rig.valkey.benchmark(primary.tcp(), &format!("{LARGE} -n {requests}"))?;
        primary.ask("SET last write\r\nWAIT 1 0")?;
        primary.process().cpu_time()
    };
    primary.ask("SET first write\r\nWAIT 1 0")?;
    let (before, after) = (run(requests / 2)?, run(requests)?);
    let syncs = |field| rig.valkey.info(primary.tcp(), field);
    let lost = syncs("sync_full")? + syncs("sync_partial_ok")? - 1;
    Ok([(after - before).as_secs_f64() * 1e6 / f64::from(requests), lost as f64])
}
