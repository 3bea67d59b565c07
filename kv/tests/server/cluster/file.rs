//! `nodes.conf`, and the settings that a node does not start with.

use std::fs;
use std::process::Command;

use super::fleet::Fleet;
use super::node::{Make, Node};
use crate::process::{BINARY, Server, assert_has, eventually, free_port};

fn failure(flags: &str) -> String {
    Server::failure(&format!("--cluster-enabled yes --cluster-port {} {flags}", free_port()))
}

#[test]
fn a_file_that_is_damaged_or_in_use_stops_the_start_and_is_left_alone() {
    let mut node = Node::start(Make::Ours, "");
    let path = node.server.dir.path().join("nodes.conf");
    let flag = format!("--cluster-config-file {}", path.display());
    assert_has(&failure(&flag), "another server is using it");

    node.server.kill();
    let damaged = fs::read_to_string(&path).unwrap().replace("currentEpoch 0", "currentEpoch x");
    fs::write(&path, &damaged).unwrap();
    assert_has(&failure(&flag), "nodes.conf\" for cluster-config-file: line 2: ");
    assert_has(&failure(&format!("{flag} --check")), "line 2: ");
    assert_eq!(fs::read_to_string(&path).unwrap(), damaged);
}

#[test]
fn settings_that_a_node_cannot_work_with_are_refused() {
    assert_has(&failure("--replicaof 127.0.0.1 1"), "replicaof is not allowed in cluster mode");
    assert_has(&failure("--repl-transport shm"), "repl-transport: a node of a cluster needs");
    assert_has(&failure("--port 60000 --cluster-port 0"), "must be at most 55535");
    let node = Node::start(Make::Ours, "");
    for setting in ["cluster-announce-hostname", "cluster-announce-ip", "availability-zone"] {
        assert_has(&node.call(&format!("CONFIG SET {setting} \"a\\nb c,d\"")), "-ERR CONFIG SET");
    }
    assert_has(&node.call("CLUSTER MIGRATESLOTS SLOTSRANGE 0 1 NODE x"), "atomic slot migration");
    assert_eq!(
        Server::start("").client().pipeline(["CLUSTER INFO", "ASKING", "CLUSTER KEYSLOT b"]),
        [DISABLED, DISABLED, ":3300"]
    );
}

const DISABLED: &str = "-ERR This instance has cluster support disabled";

#[test]
fn a_node_is_down_while_it_cannot_save_unless_it_is_told_to_carry_on() {
    let outer = tempfile::tempdir().unwrap();
    let (folder, away) = (outer.path().join("folder"), outer.path().join("away"));
    fs::create_dir(&folder).unwrap();
    let flags = format!("--cluster-config-file {}/n --cluster-node-timeout 500", folder.display());
    let fleet = Fleet::form(&[Make::Ours], &[], &flags);
    let node = &fleet[0];
    node.ok("SET b 1");

    fs::rename(&folder, &away).unwrap();
    assert_has(&node.call("CLUSTER SAVECONFIG"), "-ERR cannot write ");
    let refusals = node.client().pipeline(["GET b", "GET b", "PUBLISH a m", "CLUSTER DELSLOTS 1"]);
    for (refusal, start) in
        refusals.iter().zip(["-CLUSTERDOWN"; 3].into_iter().chain(["-ERR cannot"]))
    {
        assert!(refusal.starts_with(start), "{refusal}");
    }
    assert_eq!(node.cluster_info("cluster_state"), "fail");
    fs::rename(&away, &folder).unwrap();
    eventually("it is up", || node.call("GET b") == "$1 1");

    node.ok("CONFIG SET cluster-config-save-behavior best-effort");
    fs::rename(&folder, &away).unwrap();
    assert_has(&node.call("CLUSTER SAVECONFIG"), "-ERR error saving the cluster node config");
    node.ok("SET b 2");
}

#[test]
fn a_reset_that_has_to_wait_for_the_disk_still_removes_the_keys() {
    let outer = tempfile::tempdir().unwrap();
    let (folder, away) = (outer.path().join("folder"), outer.path().join("away"));
    fs::create_dir(&folder).unwrap();
    let fleet = Fleet::form(&[Make::Ours], &[], "");
    fleet[0].ok("SET b 1");
    let replica = Node::start(Make::Ours, &format!("--cluster-config-file {}/n", folder.display()));
    replica.meet(&fleet[0]);
    eventually("it follows", || {
        replica.call(&format!("CLUSTER REPLICATE {}", fleet[0].id)) == "+OK"
    });
    replica.await_sync(&fleet[0]);
    // So that no save of its own fails first.
    eventually("it is up", || replica.cluster_info("cluster_state") == "ok");

    fs::rename(&folder, &away).unwrap();
    assert_has(&replica.call("CLUSTER RESET"), "-ERR cannot write ");
    assert_eq!(replica.call("DBSIZE"), ":1");
    fs::rename(&away, &folder).unwrap();
    eventually("its keys have gone", || replica.call("DBSIZE") == ":0");
}

#[test]
fn a_replicas_role_is_kept_in_the_clusters_file_and_not_in_its_configuration() {
    let fleet = Fleet::form(&[Make::Ours], &[], "");
    let (folder, bus_port) = (tempfile::tempdir().unwrap(), free_port());
    let path = folder.path().join("kv.conf");
    fs::write(&path, format!("cluster-enabled yes\ncluster-port {bus_port}\n")).unwrap();
    let start = |dir| {
        let mut command = Command::new(BINARY);
        command.arg(&path);
        Server::spawn_in(command, dir, "").ready()
    };
    let mut replica = start(tempfile::tempdir().unwrap());
    let mut client = replica.client();
    fleet[0].ok(&format!("CLUSTER MEET 127.0.0.1 {} {bus_port}", replica.port));
    let follow = format!("CLUSTER REPLICATE {}", fleet[0].id);
    eventually("it follows", || client.call(&follow) == "+OK");
    assert_eq!(client.call("CONFIG REWRITE"), "+OK");
    replica.kill();

    let replica = start(std::mem::replace(&mut replica.dir, tempfile::tempdir().unwrap()));
    assert_eq!(replica.client().info("master_port"), fleet[0].port().to_string());
    assert_eq!(replica.client().setting("databases"), "16");
}
