//! Valkey's own Tcl suite, run from its tree against our server on two cores.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use rdma_kv_benches::{Process, Valkey};

use crate::Peers;

const OPTIONS: &str =
    "--host 127.0.0.1 --singledb --ignore-encoding --ignore-digest --durable --clients 1";
const TAGS: &str =
    "-needs:debug -needs:repl -needs:save -needs:pfdebug -needs:config-maxmemory -slow";

/// Two harnesses at once would both take the same port for their own use.
static HARNESS: Mutex<()> = Mutex::new(());

/// Counts passes, since an error between two tests skips the rest of their block.
fn passes(folder: &Path, unit: &str) -> Result<usize> {
    let _turn = HARNESS.lock();
    let peers = Peers::start(&["--io-threads", "2"], None)?;
    let mut command = Command::new("./runtest");
    command.current_dir(folder).env("TERM", "dumb").args(OPTIONS.split(' '));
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
    count_passes(&log, unit)
}

/// Likewise for a unit that starts servers itself. The harness takes ours for `valkey-server`.
fn passes_on_own_servers(tree: &Path, unit: &str) -> Result<usize> {
    let _turn = HARNESS.lock();
    // It writes its servers' files below `tests`.
    let folder = tempfile::tempdir()?;
    let mut copy = Command::new("cp");
    copy.arg("-r").args([tree.join("tests"), tree.join("runtest")]).arg(folder.path());
    ensure!(copy.status()?.success(), "cannot copy Valkey's tests");
    let programs = folder.path().join("src");
    fs::create_dir(&programs)?;
    symlink(env!("CARGO_BIN_EXE_rdma-kv-server"), programs.join("ours"))?;
    // It waits for this line of Valkey's log.
    let script = "#!/bin/sh\necho \" PID: $$ Server initialized\"\n\
                  exec \"${0%/*}/ours\" \"$@\" --io-threads 2 --pidfile ''\n";
    fs::write(programs.join("valkey-server"), script)?;
    fs::set_permissions(programs.join("valkey-server"), Permissions::from_mode(0o755))?;

    let mut command = Command::new("./runtest");
    command.current_dir(&folder).env("TERM", "dumb").env_remove("VALKEY_BIN_DIR");
    command.args(["--durable", "--clients", "1", "--tags", "-needs:debug"]);
    command.args(["--single", &format!("unit/{unit}")]);
    count_passes(&String::from_utf8_lossy(&Process::spawn(&mut command, b"")?.finish()?.1), unit)
}

fn count_passes(log: &str, unit: &str) -> Result<usize> {
    let passed = log.lines().filter(|line| line.starts_with("[ok]")).count();
    ensure!(passed > 0, "no test of unit/{unit} passed:\n{log}");
    println!("unit/{unit}: {passed} passed");
    for failure in
        log.lines().filter(|line| line.starts_with("[err]") || line.starts_with("[exception]"))
    {
        println!("    {}", String::from_iter(failure.chars().take(160)));
    }
    Ok(passed)
}

/// `valkeys` is how many tests of these units Valkey 9.1.2 passes when it is run in the same way.
fn assert_passes(
    passes: fn(&Path, &str) -> Result<usize>,
    units: &str,
    valkeys: usize,
) -> Result<()> {
    let tree = Valkey::from_env()?.tree();
    let passed = units.split(' ').map(|unit| passes(&tree, unit)).sum::<Result<usize>>()?;
    println!("{passed} of {valkeys} passed");
    assert!(100 * passed >= 95 * valkeys);
    Ok(())
}

#[test]
#[ignore = "needs Valkey and Tcl"]
fn host_valkeys_tests_of_the_basic_commands_pass() -> Result<()> {
    let units = "type/string type/incr type/hash type/list type/set type/zset keyspace expire scan \
                 multi pubsub bitops bitfield protocol";
    assert_passes(passes, units, 1166)
}

#[test]
#[ignore = "needs Valkey and Tcl"]
fn host_valkeys_tests_of_the_other_commands_pass() -> Result<()> {
    let units = "type/stream type/stream-cgroups hyperloglog geo functions hashexpire tracking scripting \
                 sort dump pause slowlog commandlog latency-monitor info-command introspection \
                 introspection-2 other";
    assert_passes(passes, units, 1262)
}

#[test]
#[ignore = "needs Valkey and Tcl"]
fn host_valkeys_tests_of_access_control_pass() -> Result<()> {
    assert_passes(passes_on_own_servers, "acl acl-v2 auth", 209)
}
