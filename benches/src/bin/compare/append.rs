//! Writing with the append-only file on.

use anyhow::Result;

use crate::loads::{Load, PIPELINED, TCP};
use crate::rig::{Make, Rig};
use crate::table::versus;
use crate::traffic::{fill, measure};

const UNPIPELINED: Load =
    Load { clients: 50, value_len: 64, keys: 100_000, requests: 100_000, ..TCP };

/// Each with its `appendfsync`.
const LOADS: [(&str, Load); 5] = [
    ("everysec", PIPELINED),
    ("everysec", UNPIPELINED),
    ("always", UNPIPELINED),
    ("always", Load { clients: 1, requests: 3000, ..UNPIPELINED }),
    ("always", Load { requests: 1_000_000, keys: 100_000, ..PIPELINED }),
];

pub(crate) fn print(rig: &Rig) -> Result<()> {
    let mut table =
        rig.table("append-only file", &["requests/s", "CPU µs/request", "p50 µs", "p99 µs"]);
    for (policy, load) in LOADS {
        for load in rig.adapt(&[load]) {
            let label = format!("{policy}: {}", load.label("set"));
            if !rig.wants(&label) {
                continue;
            }
            let start = |make| -> Result<_> {
                let mut command = rig.command(make, load.poll_mode);
                // Valkey rewrites in a child, whose CPU time would not be counted.
                command.args(["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0"]);
                let contender = rig.start_as(make, command.args(["--appendfsync", policy]))?;
                fill(rig, &contender, &load).map(|()| contender)
            };
            let pair = [start(Make::Valkey)?, start(Make::Ours)?];
            let rounds = rig.alternate(pair.each_ref(), |it| measure(rig, it, &load, "set"))?;
            let cells = [
                versus(&rounds, |it| it.report.rate),
                versus(&rounds, |it| it.cpu),
                versus(&rounds, |it| it.report.p50),
                versus(&rounds, |it| it.report.p99),
            ];
            table.row(&label, cells);
        }
    }
    Ok(())
}
