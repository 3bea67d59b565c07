//! What a server's data costs in resident memory.

use anyhow::Result;
use rdma_kv_benches::{Server, Valkey};

use crate::loads::Transport;
use crate::rig::Rig;
use crate::table::versus;

const KEYS: u32 = 3_000_000;
const LIMIT: u64 = 256 << 20;

type Measure = fn(&Valkey, &Server) -> Result<f64>;

/// Each is measured once, on a new server.
const ROWS: &[(&str, Measure)] = &[
    ("Bytes per key, 3 M of 16 + 16", per_key),
    ("Bytes per entry, a stream of 1 M with 2 short fields", per_entry),
    ("Peak ÷ maxmemory, 100 B values", |valkey, server| under_eviction(valkey, server, &[100])),
    ("Peak ÷ maxmemory, 1 KiB values", |valkey, server| under_eviction(valkey, server, &[1024])),
    ("Peak ÷ maxmemory, 300 B to 1 MiB in turn", |valkey, server| {
        under_eviction(valkey, server, &[300, 5000, 70_000, 1 << 20, 2000])
    }),
];

pub(crate) fn print(rig: &Rig) -> Result<()> {
    let mut table = rig.table("memory", &["resident"]);
    for (label, measure) in ROWS.iter().filter(|row| rig.is_on(Transport::Tcp) && rig.wants(row.0))
    {
        let [valkey, ours] = rig.start_both("adaptive")?.map(|it| measure(&rig.valkey, &it.server));
        table.row(label, [versus(&[[valkey?, ours?]], |&it| it)]);
    }
    Ok(())
}

fn per_key(valkey: &Valkey, server: &Server) -> Result<f64> {
    let before = server.process().memory("VmRSS")?;
    valkey.benchmark(
        server.tcp(),
        &format!("-c 1 -P 200 -d 16 --sequential -t set -r {KEYS} -n {KEYS}"),
    )?;
    Ok((server.process().memory("VmRSS")? - before) as f64 / f64::from(KEYS))
}

fn per_entry(valkey: &Valkey, server: &Server) -> Result<f64> {
    const ENTRIES: u32 = 1_000_000;
    let before = server.process().memory("VmRSS")?;
    valkey.benchmark(
        server.tcp(),
        &format!("-c 1 -P 200 -n {ENTRIES} XADD k * sensor 1234 reading 19.8"),
    )?;
    Ok((server.process().memory("VmRSS")? - before) as f64 / f64::from(ENTRIES))
}

/// Writes ten times the limit, under `allkeys-lru`.
fn under_eviction(valkey: &Valkey, server: &Server, sizes: &[u64]) -> Result<f64> {
    let settings =
        ["CONFIG", "SET", "maxmemory", &LIMIT.to_string(), "maxmemory-policy", "allkeys-lru"];
    valkey.cli(server.tcp(), &settings, b"")?;
    for round in 0..10 {
        let size = sizes[round * sizes.len() / 10];
        let (count, pipeline) = (LIMIT / (size + 16), (60_000 / size).max(1));
        valkey.benchmark(
            server.tcp(),
            &format!("-c 4 -P {pipeline} -d {size} -t set -r 2000000000 -n {count}"),
        )?;
    }
    Ok(server.process().memory("VmHWM")? as f64 / LIMIT as f64)
}
