//! The commands, settings and flags of a release are all still there. `scripts/lib/compat` checks the
//! same of its public items.

use std::collections::BTreeSet;

use super::Build;

/// `known` is one of the names, which shows that `list` has found them.
#[track_caller]
fn assert_kept(known: &str, list: impl Fn(Build) -> BTreeSet<String>) {
    let (released, today) = (list(Build::Released), list(Build::Today));
    assert!(released.contains(known), "{known} is not in {released:?}");
    let gone = Vec::from_iter(released.difference(&today));
    assert!(gone.is_empty(), "these are gone: {gone:?}");
}

/// The strings of a reply that is a flat array.
fn strings(build: Build, command: &str) -> Vec<String> {
    let server = build.server("");
    let mut client = server.client();
    client.write(format!("{command}\r\n"));
    let count = client.line()[1..].parse().unwrap();
    (0..count).map(|_| String::from_utf8(client.bulk()).unwrap()).collect()
}

#[test]
#[ignore = "needs an earlier release: set RDMA_KV_RELEASE"]
fn every_command_is_kept() {
    assert_kept("config|get", |build| strings(build, "COMMAND LIST").into_iter().collect());
}

#[test]
#[ignore = "needs an earlier release: set RDMA_KV_RELEASE"]
fn every_setting_is_kept() {
    assert_kept("maxmemory", |build| {
        strings(build, "CONFIG GET *").into_iter().step_by(2).collect()
    });
}

#[test]
#[ignore = "needs an earlier release: set RDMA_KV_RELEASE"]
fn every_flag_is_kept() {
    for (program, known) in
        [("rdma-kv-server", "--check"), ("rdma-kv-cli", "-x"), ("rdma-kv-bench", "--direct")]
    {
        assert_kept(known, |build| {
            let help = build.output(program, "--help");
            let lines = help.lines().filter(|line| line.trim_start().starts_with('-'));
            let words = lines.flat_map(|line| line.split([' ', ',', ')']));
            words.filter(|word| word.starts_with('-')).map(String::from).collect()
        });
    }
}
