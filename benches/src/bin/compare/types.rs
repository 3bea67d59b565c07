//! What commands on streams, HyperLogLogs and geospatial indexes cost the server, over TCP.

use anyhow::{Result, ensure};

use crate::loads::Transport;
use crate::rig::{Contender, Rig};
use crate::table::versus;

struct Row {
    label: &'static str,
    /// Makes the data, in one run of `valkey-benchmark`.
    setup: &'static str,
    command: &'static str,
    requests: u32,
}

const ENTRIES: &str = "-n 1000 XADD k * sensor 1234 reading 19.8";

/// A thousand places on a grid, about 1 km apart.
const PLACES: &str =
    "-n 1 EVAL for\ti=0,999\tdo\tredis.call('geoadd','k',13+i%32/70,52+i/3500,'p'..i)\tend 0";

#[rustfmt::skip]
const ROWS: &[Row] = &[
    Row { label: "XADD, 2 fields", setup: ENTRIES, command: "XADD k * sensor __rand_int__ reading 19.8", requests: 1_000_000 },
    Row { label: "XADD, MAXLEN ~ 1000", setup: ENTRIES, command: "XADD k MAXLEN ~ 1000 * sensor __rand_int__ reading 19.8", requests: 1_000_000 },
    Row { label: "XRANGE, 10 entries", setup: ENTRIES, command: "XRANGE k - + COUNT 10", requests: 300_000 },
    Row { label: "PFADD, sparse", setup: "-n 1 PFADD k a", command: "-r 500 PFADD k __rand_int__", requests: 500_000 },
    Row { label: "PFADD, dense", setup: "-r 1000000 -n 20000 PFADD k __rand_int__", command: "PFADD k __rand_int__", requests: 2_000_000 },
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
    rig.valkey.benchmark(server.tcp(), &format!("-c 1 {}", row.setup))?;
    let before = server.process().cpu_time()?;
    let flags = format!("-c 4 -P 32 -r 1000000000 -n {requests} {}", row.command);
    rig.valkey.benchmark(server.tcp(), &flags)?;
    let spent = server.process().cpu_time()? - before;
    ensure!(rig.valkey.info(server.tcp(), "total_error_replies")? == 0, "{} failed", row.label);
    Ok(1e6 * spent.as_secs_f64() / f64::from(requests))
}
