//! What commands on streams, HyperLogLogs and geospatial indexes cost the server, over TCP.

use anyhow::{Result, ensure};

use crate::loads::Transport;
use crate::rig::{Contender, Rig};
use crate::table::versus;

struct Row {
    label: &'static str,
    /// A script that makes the data.
    setup: &'static str,
    command: &'static str,
    requests: u32,
}

const ENTRIES: &str =
    "for i = 1, 1000 do redis.call('XADD', 'k', '*', 'sensor', i, 'reading', 19.8) end";
const SPARSE: &str = "for i = 0, 499 do redis.call('PFADD', 'k', i) end";
const DENSE: &str = "for i = 1, 20000 do redis.call('PFADD', 'k', i) end";

/// A thousand places, less than 1 km apart.
const PLACES: &str =
    "for i = 0, 999 do redis.call('GEOADD', 'k', 13 + i % 32 / 70, 52 + i / 3500, 'p' .. i) end";

#[rustfmt::skip]
const ROWS: &[Row] = &[
    Row { label: "XADD, 2 fields", setup: ENTRIES, command: "XADD k * sensor __rand_int__ reading 19.8", requests: 1_000_000 },
    Row { label: "XADD, MAXLEN ~ 1000", setup: ENTRIES, command: "XADD k MAXLEN ~ 1000 * sensor __rand_int__ reading 19.8", requests: 1_000_000 },
    Row { label: "XRANGE, 10 entries", setup: ENTRIES, command: "XRANGE k - + COUNT 10", requests: 300_000 },
    Row { label: "PFADD, sparse", setup: SPARSE, command: "-r 500 PFADD k __rand_int__", requests: 500_000 },
    Row { label: "PFADD, dense", setup: DENSE, command: "PFADD k __rand_int__", requests: 2_000_000 },
    Row { label: "GEOSEARCH, 2 km", setup: PLACES, command: "GEOSEARCH k FROMLONLAT 13.2 52.14 BYRADIUS 2 km", requests: 100_000 },
    Row { label: "GEOSEARCH, 5 km, the 10 nearest in full", setup: PLACES, command: "GEOSEARCH k FROMLONLAT 13.2 52.14 BYRADIUS 5 km ASC COUNT 10 WITHDIST WITHCOORD", requests: 30_000 },
];

pub(crate) fn print(rig: &Rig) -> Result<()> {
    let mut table = rig.table("types, -c 4 -P 32", &["CPU µs/request"]);
    for row in ROWS.iter().filter(|row| rig.is_on(Transport::Tcp) && rig.wants(row.label)) {
        let rounds =
            rig.alternate(rig.start_both("sleep")?.each_ref(), |it| measure(rig, it, row))?;
        table.row(row.label, [versus(&rounds, |&it| it)]);
    }
    Ok(())
}

fn measure(rig: &Rig, Contender { server, .. }: &Contender, row: &Row) -> Result<f64> {
    let requests = row.requests.div_ceil(rig.options.shrink.get());
    rig.valkey.cli(server.tcp(), &["FLUSHALL"], b"")?;
    rig.valkey.cli(server.tcp(), &["EVAL", row.setup, "0"], b"")?;
    let before = server.process().cpu_time()?;
    let flags = format!("-c 4 -P 32 -r 1000000000 -n {requests} {}", row.command);
    rig.valkey.benchmark(server.tcp(), &flags)?;
    let spent = server.process().cpu_time()? - before;
    ensure!(rig.valkey.info(server.tcp(), "total_error_replies")? == 0, "{} failed", row.label);
    Ok(1e6 * spent.as_secs_f64() / f64::from(requests))
}
