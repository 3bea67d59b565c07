//! The log of a replica, and waiting for it.

use super::{Disk, ON, after_kill, await_rewrite, start_in};
use crate::data::{contents, populate};
use crate::process::{Server, assert_has, eventually};
use crate::replication::{assert_identical, await_field, following, primary, replica};

#[test]
#[cfg(feature = "lua")]
fn a_replicas_log_follows_full_syncs_the_stream_and_a_promotion() {
    let source = primary("shm", "--enable-debug-command yes");
    populate(&source, 2);
    let mut copy = Server::start(&format!("{ON} --repl-transport shm"));
    let (mut client, mut admin) = (copy.client(), source.client());
    client.call("SET own key");
    let writers = crate::data::Writers::start(crate::process::loopback(source.port));
    client.call(&format!("REPLICAOF {} 0", source.dir.path().join("shm").display()));
    for syncs in 1..=3 {
        eventually("it has synced", || admin.number("sync_full") == syncs);
        await_field(&copy, "master_link_status", "up");
        if syncs < 3 {
            admin.pipeline(["DEBUG CHANGE-REPL-ID", "CLIENT KILL TYPE replica"]);
        }
    }
    await_rewrite(&mut client);
    drop(writers);
    admin.pipeline(["SELECT 1", "FLUSHDB", "SET k v", "FUNCTION FLUSH"]);
    assert_identical(&source, &[&copy]);
    assert_eq!(client.pipeline(["REPLICAOF NO ONE", "SET promoted 1"]), ["+OK"; 2]);
    let expected = contents(&copy);
    assert_eq!(contents(&after_kill(&mut copy, "")), expected);
}

#[test]
fn waitaof_counts_the_replicas_whose_disks_have_the_write() {
    let source = primary("tcp", "");
    let (plain, disk) = (replica("tcp", &source, ""), Disk::start(&following("tcp", &source)));
    [&plain, &disk.server].iter().for_each(|it| await_field(it, "master_link_status", "up"));
    let mut client = source.client();
    assert_eq!(client.pipeline(["INCR n", "WAITAOF 0 1 0"]), [":1", "*2 :0 :1"]);
    disk.set("stuck", true);
    let replies = client.pipeline(["INCR n", "WAIT 2 0", "WAITAOF 0 1 1200"]);
    assert_eq!(replies, [":2", ":2", "*2 :0 :0"]);
    disk.set("stuck", false);
    assert_eq!(client.call("WAITAOF 0 1 0"), "*2 :0 :1");
    assert_has(&plain.client().call("WAITAOF 0 0 0"), "cannot be used with replica instances");
    assert_eq!(start_in(disk.cut_power(None), "").client().call("GET n"), "$1 2");
}

#[test]
fn a_replica_on_a_full_disk_goes_on_following_and_mends_its_log() {
    let source = primary("tcp", "");
    let disk = Disk::start(&following("tcp", &source));
    let (mut client, mut observer) = (source.client(), disk.server.client());
    assert_eq!(client.pipeline(["INCR n", "WAITAOF 0 1 0"]), [":1", "*2 :0 :1"]);
    disk.set("full", true);
    // More than the ledger holds.
    for _ in 0..140 {
        client.send(&[b"SET", b"k", &vec![b'v'; 1 << 20]]);
        assert_eq!(client.reply(), "+OK");
    }
    assert_eq!(client.pipeline(["INCR n", "WAIT 1 0", "WAITAOF 0 1 10"]), [":2", ":1", "*2 :0 :0"]);
    assert!(observer.number("aof_buffer_length") < 64 << 20);
    disk.set("full", false);
    assert_eq!(client.call("WAITAOF 0 1 0"), "*2 :0 :1");
    assert_eq!(start_in(disk.cut_power(None), "").client().call("GET n"), "$1 2");
}
