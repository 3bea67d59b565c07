//! `rdma-kv-cli -c` and `rdma-kv-bench --cluster`.

use anyhow::Result;
use rdma_kv_benches::{Endpoint, Process};
use rdma_kv_protocol::internal::slot_of;

use super::fleet::{Fleet, tag};
use crate::tool;

fn run(program: &str, endpoint: Endpoint, args: &str, input: &str) -> Result<String> {
    let args = Vec::from_iter(args.split(' '));
    let process = Process::spawn(&mut tool(program, endpoint, &args), input.as_bytes())?;
    Ok(String::from_utf8(process.output()?)?)
}

pub(super) fn cli(endpoint: Endpoint, args: &str, input: &str) -> Result<String> {
    run(env!("CARGO_BIN_EXE_rdma-kv-cli"), endpoint, args, input)
}

/// `seed` is the second node.
pub(super) fn work(fleet: &Fleet, seed: Endpoint) -> Result<()> {
    fleet.flush()?;
    let (key, is_on_shm) = (tag(2, 0), matches!(seed, Endpoint::Shm(_)));
    let (slot, port) = (slot_of(key.as_bytes()), fleet.nodes[2].port());
    let input = format!("INCR {key}\nINCR {key}\n");
    assert_eq!(cli(seed, "--raw", &input)?, format!("MOVED {slot} 127.0.0.1:{port}\n").repeat(2));
    assert_eq!(
        cli(seed, "-c --no-raw", &input)?,
        format!(
            "-> Redirected to slot [{slot}] located at 127.0.0.1:{port}\n(integer) 1\n(integer) 2\n"
        )
    );
    let queued = cli(seed, "-c", &format!("MULTI\nINCR {key}\nEXEC\nGET {key}\n"))?;
    assert!(queued.contains("\nMOVED") && queued.ends_with("\n2\n"), "{queued}");

    fleet.flush()?;
    let moved = fleet.errors("MOVED")?;
    let bench = |args| run(env!("CARGO_BIN_EXE_rdma-kv-bench"), seed, args, "");
    let report = bench("--cluster -c 3 -n 300 -P 4 --threads 2 -t ping,incr,lpush,mset")?;
    let urls = if is_on_shm { "shm://" } else { "tcp://" };
    assert_eq!(report.lines().nth(1).unwrap_or_default().matches(urls).count(), 3, "{report}");
    bench("--cluster --direct -c 3 -n 30 -P 2 -d 99 -r 1")?;
    let mut count = 0;
    for node in &fleet.nodes[..3] {
        let keys = cli(node.tcp(), "KEYS counter:*", "")?;
        count += cli(node.tcp(), "-e", &format!("GET {keys}"))?.trim().parse::<usize>()?;
        assert!(cli(node.tcp(), "KEYS key:*", "")?.contains("}:000000000000"));
    }
    assert_eq!((count, fleet.errors("MOVED")?), (300, moved));
    Ok(())
}
