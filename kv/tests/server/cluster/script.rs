//! `scripts/cluster`, which starts a cluster to try.

use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::{array, fs, iter, thread};

use rdma_kv_benches::Process;
use tempfile::TempDir;

use super::router::Router;
use crate::client::Client;
use crate::process::{BINARY, assert_has, free_port, loopback};

const NODES: u16 = 6;

struct Script {
    process: Process,
    /// Its `TMPDIR`.
    dir: TempDir,
}

impl Script {
    fn start(first_port: u16) -> Self {
        let (dir, programs) = (TempDir::new().unwrap(), Path::new(BINARY).parent().unwrap());
        // A shell cannot trap a signal that its parent ignores, as a background job does Ctrl-C.
        let mut command = Command::new("env");
        command.arg("--default-signal=INT");
        command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/cluster"));
        command.env("TMPDIR", dir.path()).args(["--port", &first_port.to_string()]);
        command.arg("--programs").arg(programs).args(["--", "--maxmemory", "12345678"]);
        Self { process: Process::spawn(&mut command, b"").unwrap(), dir }
    }

    /// Waits for its end, which must leave no node and no file. Returns its exit code.
    fn finish(&self, mut ports: impl Iterator<Item = u16>) -> Option<i32> {
        let (status, _) = self.process.finish().unwrap();
        assert_eq!(ports.find(|&port| TcpStream::connect(loopback(port)).is_ok()), None);
        assert_eq!(fs::read_dir(&self.dir).unwrap().count(), 0);
        status.code()
    }
}

impl Drop for Script {
    /// Killing it would leave its nodes running.
    fn drop(&mut self) {
        if thread::panicking() && matches!(self.process.status(), Ok(None)) {
            _ = self.process.interrupt().and_then(|()| self.process.finish());
        }
    }
}

/// The first of enough free ports in a row. Other tests may take one from the middle of a run.
fn free_ports() -> u16 {
    let mut runs =
        iter::repeat_with(|| array::from_fn::<_, { 2 * NODES as usize }, _>(|_| free_port()));
    runs.find(|run| run.is_sorted_by(|a, b| a + 1 == *b)).unwrap()[0]
}

#[test]
fn the_script_runs_a_cluster_until_it_is_interrupted() {
    let first = free_ports();
    let script = Script::start(first);
    script.process.printed("The cluster is ready").unwrap();

    let mut router = Router::new(vec![first + NODES - 1]);
    (0..30).for_each(|n| assert_eq!(router.call(&format!("SET key:{n} {n}")), "+OK"));
    for port in first..first + NODES {
        let mut client = Client::tcp(loopback(port)).unwrap();
        assert_eq!(client.setting("maxmemory"), "12345678");
        if port < first + NODES / 2 {
            assert_ne!(client.call("DBSIZE"), ":0");
            assert_eq!(client.info("connected_slaves"), "1");
        } else {
            assert_eq!(client.info("master_port"), (port - NODES / 2).to_string());
        }
    }
    script.process.interrupt().unwrap();
    assert_eq!(script.finish(first..first + NODES), Some(0));
}

#[test]
fn the_script_names_a_port_that_is_taken_and_stops_its_other_nodes() {
    let first = free_ports();
    let _taken = TcpListener::bind(loopback(first)).unwrap();
    let script = Script::start(first);
    assert_eq!(script.finish(first + 1..first + NODES), Some(1));
    assert_has(&script.process.report(""), &format!("the node on port {first} did not come up"));
}
