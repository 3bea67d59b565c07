//! What cluster mode costs each server, as one node with every slot: time on pipelined commands
//! over TCP, and memory for each key.

use anyhow::{Result, ensure};
use rdma_kv_benches::{Server, free_address};

use crate::loads::{Load, PIPELINED};
use crate::rig::{Contender, Make, Rig};
use crate::table::{number, versus};
use crate::traffic::{Figures, fill, measure};

const MAKES: [Make; 2] = [Make::Valkey, Make::Ours];

/// The numbers of keys at which memory is measured.
const SIZES: [u32; 3] = [100_000, 1_000_000, 10_000_000];

pub(crate) fn print(rig: &Rig) -> Result<()> {
    for load in rig.adapt(&[PIPELINED]) {
        print_time(rig, &load)?;
        print_memory(rig, &load)?;
    }
    Ok(())
}

fn print_time(rig: &Rig, load: &Load) -> Result<()> {
    let columns = ["Valkey: CPU µs/request", "rdma-kv: CPU µs/request", "rdma-kv: requests/s"];
    let mut table = rig.table("cluster mode off → on", &columns);
    // Keys that are picked from so many are nearly all new.
    let of_new_keys = Load { keys: 2_000_000_000, ..*load };
    for (label, test, is_filled) in [
        (load.label("get"), "get", true),
        (load.label("set"), "set", true),
        (format!("{}, new keys", Load { keys: 1, ..*load }.label("set")), "set", false),
    ] {
        if !rig.wants(&label) {
            continue;
        }
        let [valkey, ours] = MAKES.map(|make| -> Result<Vec<[Figures; 2]>> {
            let pair = start_pair(rig, make, load)?;
            if is_filled {
                pair.iter().try_for_each(|it| fill(rig, it, load))?;
            }
            rig.alternate(pair.each_ref(), |it| {
                it.server.ask("CONFIG RESETSTAT")?;
                let figures = measure(rig, it, if is_filled { load } else { &of_new_keys }, test)?;
                let refused = rig.valkey.info(it.server.tcp(), "total_error_replies")?;
                ensure!(refused == 0, "{label}: {refused} requests were refused");
                if !is_filled {
                    it.server.ask("FLUSHALL SYNC")?;
                    await_frees(rig, &it.server)?;
                }
                Ok(figures)
            })
        });
        let (valkey, ours) = (valkey?, ours?);
        let cpu = |rounds| versus(rounds, |it: &Figures| it.cpu);
        table.row(&label, [cpu(&valkey), cpu(&ours), versus(&ours, |it| it.report.rate)]);
    }
    Ok(())
}

fn print_memory(rig: &Rig, load: &Load) -> Result<()> {
    let columns =
        ["Valkey: used_memory", "Valkey: resident", "rdma-kv: used_memory", "rdma-kv: resident"];
    let mut table = rig.table("cluster mode off → on", &columns);
    for keys in SIZES.map(|keys| keys.div_ceil(rig.options.shrink.get())) {
        let label = format!("Bytes per key, {keys} of 16 + 16");
        if !rig.wants(&label) {
            continue;
        }
        let (load, mut cells) = (Load { keys, value_len: 16, ..*load }, Vec::new());
        for make in MAKES {
            let [off, on] = start_pair(rig, make, &load)?.map(|it| per_key(rig, &it, &load));
            cells.extend(
                off?.into_iter().zip(on?).map(|(off, on)| {
                    format!("{} → {} ({:+.1})", number(off), number(on), on - off)
                }),
            );
        }
        table.row(&label, cells);
    }
    Ok(())
}

/// What each of the load's keys adds to `used_memory`, and to the resident memory.
fn per_key(rig: &Rig, contender: &Contender, load: &Load) -> Result<[f64; 2]> {
    let server = &contender.server;
    let memory = || -> Result<_> {
        Ok([rig.valkey.info(server.tcp(), "used_memory")?, server.process().memory("VmRSS")?])
    };
    let before = memory()?;
    fill(rig, contender, load)?;
    let after = memory()?;
    Ok([0, 1].map(|n| (after[n] as f64 - before[n] as f64) / f64::from(load.keys)))
}

/// A server on its own, and a node that has every slot.
fn start_pair(rig: &Rig, make: Make, load: &Load) -> Result<[Contender; 2]> {
    let mut command = rig.command(make, load.poll_mode);
    command.args(["--cluster-enabled", "yes", "--cluster-port"]);
    let node = rig.start_as(make, command.arg(free_address()?.port().to_string()))?;
    node.server.ask("CLUSTER ADDSLOTSRANGE 0 16383")?;
    node.server.process().wait_for("a working cluster", || {
        Ok(node.server.ask("CLUSTER INFO")?.contains("cluster_state:ok").then_some(()))
    })?;
    Ok([rig.start(make, load.poll_mode)?, node])
}

/// So that freeing one run's keys is not charged to the next.
fn await_frees(rig: &Rig, server: &Server) -> Result<()> {
    server.process().wait_for("the end of freeing", || {
        Ok((rig.valkey.info(server.tcp(), "lazyfree_pending_objects")? == 0).then_some(()))
    })
}
