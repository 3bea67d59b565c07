//! What each of our server's mechanisms is worth, found by turning it off.

use anyhow::Result;

use crate::loads::{Drivers, GET, Load, PIPELINED, RDMA, SHM, TCP};
use crate::rig::{Make, Rig};
use crate::table::versus;
use crate::traffic::{Figures, fill, measure};

#[derive(Clone, Copy)]
enum Change {
    NoPrefetch,
    /// A name for `RDMA_KV_VERBS_WITHOUT`.
    Without(&'static str),
    /// The server's alone, in place of the load's.
    PollMode(&'static str),
}

const ADAPTIVE: Load = Load { poll_mode: "adaptive", tests: GET, ..TCP };
const SMALL: Load =
    Load { drivers: Drivers::Own, tests: GET, value_len: 64, requests: 10_000, ..RDMA };

const ROWS: &[(Change, Load)] = &[
    (Change::NoPrefetch, Load { tests: GET, ..PIPELINED }),
    (Change::PollMode("sleep"), ADAPTIVE),
    (Change::PollMode("busy"), ADAPTIVE),
    (Change::PollMode("sleep"), SHM),
    (Change::PollMode("busy"), SHM),
    // A value that is sent in place takes three requests: its header, itself and its trailer.
    (Change::Without("chaining"), Load { value_len: 64 << 10, clients: 4, requests: 800, ..SMALL }),
    (Change::Without("selective-signalling"), SMALL),
    (Change::Without("inline"), SMALL),
    (Change::PollMode("sleep"), Load { poll_mode: "adaptive", ..SMALL }),
    (Change::PollMode("busy"), Load { poll_mode: "adaptive", ..SMALL }),
];

pub(crate) fn print(rig: &Rig) -> Result<()> {
    let mut table =
        rig.table("rdma-kv → with the change", &["requests/s", "CPU µs/request", "p50 µs"]);
    for &(change, load) in ROWS.iter().filter(|(_, load)| rig.is_on(load.transport)) {
        let (load, mut command) = (rig.adapt(&[load])[0], rig.command(Make::Ours, load.poll_mode));
        let name = match change {
            Change::NoPrefetch => {
                command.args(["--prefetch-batch-max-size", "0"]);
                "No prefetch".into()
            }
            Change::Without(name) => {
                command.env("RDMA_KV_VERBS_WITHOUT", name);
                format!("No {name}")
            }
            Change::PollMode(mode) => {
                command.args(["--poll-mode", mode]);
                format!("Poll mode {mode}")
            }
        };
        let label = format!("{name}: GET {load}");
        if rig.wants(&label) {
            let pair =
                [rig.start(Make::Ours, load.poll_mode)?, rig.start_as(Make::Ours, &mut command)?];
            pair.iter().try_for_each(|it| fill(rig, it, &load))?;
            let rounds = rig.alternate(pair.each_ref(), |it| measure(rig, it, &load, "get"))?;
            let figures: [fn(&Figures) -> f64; 3] =
                [|it| it.report.rate, |it| it.cpu, |it| it.report.p50];
            table.row(&label, figures.map(|figure| versus(&rounds, figure)));
        }
    }
    Ok(())
}
