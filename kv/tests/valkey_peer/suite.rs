//! Valkey's own Tcl suite, run from its tree against our server on two cores.

use std::process::Command;

use anyhow::Result;
use rdma_kv_benches::Process;

use crate::Peers;

const UNITS: &str = "type/string type/incr type/hash type/list type/set type/zset keyspace expire scan \
                     multi pubsub bitops bitfield protocol";

/// The tests of those units that Valkey 9.1.2 passes when it is run in the same way.
const VALKEY_PASSES: usize = 1166;

const OPTIONS: &str =
    "--host 127.0.0.1 --singledb --ignore-encoding --ignore-digest --durable --clients 1";
const TAGS: &str =
    "-needs:debug -needs:repl -needs:save -needs:pfdebug -needs:config-maxmemory -slow";

/// Counts passes, since an error between two tests skips the rest of their block.
fn passes(unit: &str) -> Result<usize> {
    let peers = Peers::start(&["--io-threads", "2"], None)?;
    let mut command = Command::new("./runtest");
    command.current_dir(peers.valkey.tree()).env("TERM", "dumb").args(OPTIONS.split(' '));
    command.args([
        "--port",
        &peers.server.port().to_string(),
        "--single",
        &format!("unit/{unit}"),
        "--tags",
        TAGS,
    ]);
    let log = String::from_utf8_lossy(&Process::spawn(&mut command, b"")?.finish()?.1).into_owned();
    assert_eq!(peers.cli(&["ECHO", "alive"], b"")?, b"alive");

    let passed = log.lines().filter(|line| line.starts_with("[ok]")).count();
    println!("unit/{unit}: {passed} passed");
    for failure in
        log.lines().filter(|line| line.starts_with("[err]") || line.starts_with("[exception]"))
    {
        println!("    {}", String::from_iter(failure.chars().take(160)));
    }
    Ok(passed)
}

/// One test, since the runs share a folder.
#[test]
#[ignore = "needs Valkey and Tcl"]
fn host_valkeys_suite_passes() -> Result<()> {
    let passed = UNITS.split(' ').map(passes).sum::<Result<usize>>()?;
    println!("{passed} of {VALKEY_PASSES} passed");
    assert!(100 * passed >= 95 * VALKEY_PASSES);
    assert!(passes("scripting")? >= 200);
    Ok(())
}
