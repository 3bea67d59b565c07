//! Valkey's own Tcl suite, run from its tree against our server on two cores.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use rdma_kv_benches::{Process, Valkey};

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
fn passes(folder: &Path, unit: &str) -> Result<usize> {
    // Two harnesses at once would both take the same port for their own use.
    static HARNESS: Mutex<()> = Mutex::new(());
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

#[test]
#[ignore = "needs Valkey and Tcl"]
fn host_valkeys_suite_passes() -> Result<()> {
    let tree = Valkey::from_env()?.tree();
    let passed = UNITS.split(' ').map(|unit| passes(&tree, unit)).sum::<Result<usize>>()?;
    println!("{passed} of {VALKEY_PASSES} passed");
    assert!(100 * passed >= 95 * VALKEY_PASSES);
    Ok(())
}

/// The unit runs each test as a function and then as a script. Without functions the first round
/// never ends, so a scratch copy has only the second, of which Valkey passes 217.
#[test]
#[ignore = "needs Valkey and Tcl"]
fn host_valkeys_scripting_tests_pass() -> Result<()> {
    let (tree, copy) = (Valkey::from_env()?.tree(), tempfile::tempdir()?);
    // Not tests/tmp, which the other test is changing.
    let mut tar = Command::new("sh");
    tar.args(["-c", "tar -c --exclude=tests/tmp tests runtest | tar -xC \"$0\""]).arg(copy.path());
    Process::spawn(tar.current_dir(&tree), b"")?.output()?;
    symlink(tree.join("src"), copy.path().join("src"))?;
    fs::create_dir(copy.path().join("tests/tmp"))?;
    let unit = copy.path().join("tests/unit/scripting.tcl");
    fs::write(&unit, fs::read_to_string(&unit)?.replacen("is_eval {0 1}", "is_eval {1}", 1))?;
    assert!(passes(copy.path(), "scripting")? >= 195);
    Ok(())
}
