//! Our store and dispatch with no transport, on one core and on two.

use anyhow::{Context, Result};
use rdma_kv_benches::Process;

use crate::loads::Transport;
use crate::rig::Rig;
use crate::table::{Table, versus};

pub(crate) fn print(rig: &Rig) -> Result<()> {
    let mut table = Table::new("In process", &["requests/s: 1 core → 2"]);
    rig.use_both_cpus()?;
    let many = 3_000_000u32.div_ceil(rig.options.shrink.get());
    // PING shares nothing between the cores, and so is the ceiling.
    for (verb, keys) in [("GET", many), ("SET", many), ("GET", 1), ("SET", 1), ("PING", 1)] {
        let label = if verb == "PING" { verb.into() } else { format!("{verb} -d 64 -r {keys}") };
        if !rig.is_on(Transport::Shm) || !rig.wants(&label) {
            continue;
        }
        let args = [verb, &keys.to_string(), &rig.options.pairs.to_string()];
        let printed =
            Process::spawn(rig.program("rdma-kv-in-process").args(args), b"")?.output()?;
        let pair = |line: &str| {
            let (one, two) = line.split_once(' ').context("a line has two rates")?;
            Ok([one.parse::<f64>()?, two.parse()?])
        };
        let rounds = String::from_utf8(printed)?.lines().map(pair).collect::<Result<Vec<_>>>()?;
        table.row(&label, [versus(&rounds, |&it| it)]);
    }
    Ok(())
}
