//! Each server on the other's folder, and as the other's replica.

#![cfg(feature = "lua")]

use std::process::Command;
use std::thread;
use std::time::Duration;

use tempfile::TempDir;

use super::{FOLDER, ON, copy_of_log, rewrite, start_in};
use crate::data::{Writers, contents, populate};
use crate::process::{Server, loopback, valkey_program};
use crate::replication::{await_field, primary, replica};

fn valkey_in(dir: TempDir) -> Server {
    let command = Command::new(valkey_program("valkey-server"));
    Server::spawn_in(command, dir, &format!("{ON} --io-threads 1")).ready()
}

#[track_caller]
fn assert_same(one: &Server, other: &Server) {
    let (one, other) = (contents(one), contents(other));
    let keys = one.keys().chain(other.keys());
    let differing = Vec::from_iter(keys.filter(|key| one.get(*key) != other.get(*key)));
    assert!(one.len() > 20 && differing.is_empty(), "they differ in {differing:?}");
}

/// Leaves every type in the base, and every kind of write in the increment.
fn exercise(server: &Server) {
    populate(server, 2);
    rewrite(&mut server.client());
    let writers = Writers::start(loopback(server.port));
    thread::sleep(Duration::from_millis(300));
    drop(writers);
    assert_eq!(server.client().pipeline(["INCR last", "WAITAOF 1 0 0"])[1], "*2 :1 :0");
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_each_server_starts_on_the_others_folder() {
    for flags in
        ["--aof-use-rdb-preamble yes", "--aof-use-rdb-preamble no --aof-timestamp-enabled yes"]
    {
        let valkey = Server::valkey_with(&format!("{ON} {flags}"));
        exercise(&valkey);
        let ours = start_in(copy_of_log(&valkey), flags);
        // A base of commands does not give Valkey itself back every detail of a stream.
        assert_same(&ours, &valkey_in(copy_of_log(&valkey)));

        // First with Valkey's base and a file that both have appended to, and then with our own.
        drop(Writers::start(loopback(ours.port)));
        for is_rewritten in [false, true] {
            if is_rewritten {
                ours.client().call("FLUSHALL");
                exercise(&ours);
            }
            let dir = copy_of_log(&ours);
            // The tool does not know the snapshots that have deadlines of fields, even Valkey's own.
            if !is_rewritten && flags.contains("preamble no") {
                let manifest = dir.path().join(FOLDER).join("appendonly.aof.manifest");
                let checked =
                    Command::new(valkey_program("valkey-check-aof")).arg(manifest).output();
                assert!(checked.as_ref().unwrap().status.success(), "{checked:?}");
            }
            assert_same(&valkey_in(dir), &ours);
        }
    }
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_waitaof_counts_a_replica_of_the_other_make() {
    let valkey = Server::valkey_with("--repl-diskless-sync-delay 0");
    let ours = replica("tcp", &valkey, &format!("{ON} --appendfsync always"));
    await_field(&ours, "master_link_status", "up");
    populate(&valkey, 1);
    drop(Writers::start(loopback(valkey.port)));
    assert_eq!(valkey.client().pipeline(["INCR last", "WAITAOF 0 1 0"])[1], "*2 :0 :1");
    assert_same(&start_in(copy_of_log(&ours), ""), &valkey);

    let ours = primary("tcp", "");
    let _valkey = Server::valkey_with(&format!("{ON} --replicaof 127.0.0.1 {}", ours.port));
    assert_eq!(ours.client().pipeline(["INCR n", "WAITAOF 0 1 0"])[1], "*2 :0 :1");
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_a_command_that_valkey_has_renamed_is_known_in_its_file_and_its_stream() {
    let flags = "--rename-command INCR bump";
    let valkey = Server::valkey_with(&format!("{ON} {flags} --repl-diskless-sync-delay 0"));
    let ours = replica("tcp", &valkey, flags);
    await_field(&ours, "master_link_status", "up");
    let lines = ["bump n", "MULTI", "bump n", "bump n", "EXEC", "WAIT 1 0", "WAITAOF 1 0 0"];
    valkey.client().pipeline(lines);
    assert_eq!(valkey.client().info("sync_full"), "1");
    for server in [ours, start_in(copy_of_log(&valkey), flags)] {
        assert_eq!(server.client().call("GET n"), "$1 3");
    }
}
