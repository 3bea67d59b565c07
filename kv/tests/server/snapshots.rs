//! Saving and loading.

use std::io::Write;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use rustix::process::Signal;

use crate::data::{contents, grow, populate};
use crate::process::{BINARY, Server, assert_has, eventually};
use crate::replication::{caught_mid_sync, primary, replica};

fn dump(server: &Server) -> PathBuf {
    server.dir.path().join("dump.rdb")
}

pub(crate) fn in_dir_of(server: &Server) -> String {
    format!("--dir {}", server.dir.path().display())
}

#[test]
fn each_way_to_save_keeps_everything() {
    for way in [
        "SAVE",
        "BGSAVE",
        "CONFIG SET save '1 1'",
        "SHUTDOWN SAVE",
        "CONFIG SET save '9000 1'\r\nSHUTDOWN",
    ] {
        let mut server = Server::start("");
        populate(&server, 2);
        let (expected, mut client) = (contents(&server), server.client());
        client.write(format!("{way}\r\n"));
        if way.contains("SHUTDOWN") {
            assert!(server.wait().success());
        } else {
            eventually("it has saved", || {
                server.client().info("rdb_changes_since_last_save") == "0"
            });
        }
        assert_eq!(contents(&Server::start(&in_dir_of(&server))), expected, "{way}");
    }
}

#[test]
fn a_kill_at_any_moment_leaves_a_file_with_no_torn_transaction() {
    let first = Server::start("");
    let mut client = first.client();
    client.write(String::from_iter((0..20_000).map(|n| format!("SET k{n} 0\r\n"))) + "SAVE\r\n");
    (0..=20_000).for_each(|_| assert_eq!(client.reply(), "+OK"));

    let (mut random, mut changed) = (fastrand::Rng::with_seed(1), 0);
    for round in 0..12 {
        let mut server = Server::start(&in_dir_of(&first));
        let mut client = server.client();
        let values =
            client.call(&format!("MGET{}", String::from_iter((0..2000).map(|n| format!(" k{n}")))));
        let values = Vec::from_iter(
            values.split(' ').skip(2).step_by(2).map(|it| it.parse::<i64>().unwrap()),
        );
        assert_eq!((values.iter().sum::<i64>(), client.call("DBSIZE")), (0, ":20000".into()));
        changed = values.iter().filter(|&&value| value != 0).count();

        let mut transfer = || {
            format!(
                "MULTI\r\nINCR k{}\r\nDECR k{}\r\nEXEC\r\n",
                random.u32(..2000),
                random.u32(..2000)
            )
        };
        let load = String::from_iter((0..100).map(|_| transfer())) + "BGSAVE\r\n";
        let writers = [client, server.client()].map(|mut client| {
            let load = load.clone();
            thread::spawn(move || {
                (0..5000).try_for_each(|_| client.stream().write_all(load.as_bytes()))
            })
        });
        if round % 3 == 0 {
            eventually("one has ended", || server.client().info("rdb_saves") != "0");
        }
        thread::sleep(Duration::from_millis(random.u64(..100)));
        server.stop(Signal::KILL);
        writers.into_iter().for_each(|writer| drop(writer.join()));
    }
    assert!(changed > 100);
}

#[test]
fn a_damaged_file_is_refused_and_left_alone() {
    let server = Server::start("");
    populate(&server, 0);
    server.client().call("SAVE");
    let whole = fs::read(dump(&server)).unwrap();
    let mut flipped = whole.clone();
    *flipped.last_mut().unwrap() ^= 1;
    for (bytes, reason) in
        [(&whole[..whole.len() / 2], "ends"), (&flipped, "checksum"), (b"not a snapshot", "RDB")]
    {
        fs::write(dump(&server), bytes).unwrap();
        let message = Server::failure(&format!("{} --save 1 1", in_dir_of(&server)));
        assert!(message.contains("cannot load") && message.contains(reason), "{message}");
        assert!(fs::read(dump(&server)).unwrap() == bytes);
    }
}

#[test]
fn a_failed_save_is_reported_and_stops_writes_and_the_shutdown() {
    let server = Server::start("--save 9000 1");
    let mut client = server.client();
    assert_eq!(
        [client.call("SET k old"), client.call("SAVE"), client.call("SET k new")],
        ["+OK"; 3]
    );
    let (old, obstacle) =
        (fs::read(dump(&server)).unwrap(), format!("temp-{}.rdb", &client.info("run_id")[..16]));
    fs::create_dir(server.dir.path().join(&obstacle)).unwrap();

    assert_has(&client.call("SAVE"), "-ERR cannot save to ");
    assert_eq!(client.info("rdb_last_bgsave_status"), "err");
    assert_has(&client.call("SET k newer"), "-MISCONF");
    assert_has(&client.call("SHUTDOWN"), "-ERR Errors trying to SHUTDOWN");
    assert_eq!(fs::read(dump(&server)).unwrap(), old);

    fs::remove_dir(server.dir.path().join(obstacle)).unwrap();
    assert_eq!([client.call("SAVE"), client.call("SET k newer")], ["+OK"; 2]);
    for name in ["dir", "dbfilename"] {
        assert_has(&client.call(&format!("CONFIG SET {name} x")), "can't set protected config");
    }
}

fn keys_in_file(server: &Server) -> String {
    Server::start(&in_dir_of(server)).client().call("DBSIZE")
}

#[test]
fn no_key_comes_back_after_flushall() {
    let script = cfg!(feature = "lua").then_some(&["EVAL \"redis.call('flushall')\" 0"][..]);
    let ways = [
        &["FLUSHALL"][..],
        &["FLUSHALL ASYNC"],
        &["MULTI", "FLUSHALL", "EXEC"],
        &["BGSAVE", "FLUSHALL"],
    ];
    for way in ways.into_iter().chain(script) {
        let mut server = Server::start("--save 3600 1");
        server.client().pipeline(["SET a 1", "SAVE"].iter().chain(way));
        server.stop(Signal::KILL);
        assert_eq!(keys_in_file(&server), ":0", "{way:?}");
    }
}

#[test]
fn with_no_rules_flushall_leaves_the_file_alone() {
    let server = Server::start("");
    server.client().pipeline(["SET a 1", "SAVE", "FLUSHALL"]);
    assert_eq!(keys_in_file(&server), ":1");
}

#[test]
fn flushall_does_not_wait_for_a_stalled_full_sync() {
    let source = primary("shm", "--save 3600 1");
    populate(&source, 5);
    let _stalled = caught_mid_sync("shm", &source);
    assert_eq!(source.client().call("FLUSHALL"), "+OK");
    assert!(!source.log().contains("has read nothing") && keys_in_file(&source) == ":0");
}

#[test]
fn a_replicas_file_follows_a_full_sync_and_its_primarys_flushall() {
    let source = primary("tcp", "");
    source.client().call("SET a 1");
    let follower = replica("tcp", &source, "--save 3600 1");
    let has_saved =
        |count| eventually("it saves", || follower.client().number("rdb_saves") == count);
    has_saved(1);
    assert_eq!(keys_in_file(&follower), ":1");
    source.client().call("FLUSHALL");
    has_saved(2);
    assert_eq!(keys_in_file(&follower), ":0");
}

#[test]
fn bgsave_holds_nothing_that_was_done_after_its_reply() {
    let server = Server::start("");
    let mut client = server.client();
    for saves in 1..=5 {
        client.pipeline(["SET a 1", "BGSAVE", "FLUSHDB"]);
        eventually("it has saved", || client.number("rdb_saves") == saves);
        assert_eq!(keys_in_file(&server), ":1");
    }
}

#[test]
fn swapdb_is_a_change_that_the_rules_save() {
    let server = Server::start("--save 1 1");
    let mut client = server.client();
    client.pipeline(["SET a 1", "SAVE", "SWAPDB 0 1"]);
    eventually("it has saved again", || client.number("rdb_saves") > 1);
    assert_eq!(keys_in_file(&server), ":0");
}

#[test]
fn each_way_for_a_save_to_fail_leaves_the_server_and_no_litter() {
    for cause in ["File too large", "Is a directory", "No such file or directory"] {
        let mut command = Command::new("bash");
        command.args(["-c", "ulimit -f 200; exec \"$0\" \"$@\"", BINARY]);
        let dir = tempfile::tempdir().unwrap();
        let server = Server::spawn(command, &format!("--dir {}", dir.path().display())).ready();
        let mut client = server.client();
        match cause {
            "File too large" => grow(&mut client, "MSET", "key:# value", 50_000),
            "Is a directory" => fs::create_dir(dir.path().join("dump.rdb")).unwrap(),
            _ => fs::remove_dir(dir.path()).unwrap(),
        }
        client.pipeline(["SET a 1", "BGSAVE"]);
        eventually("it has ended", || client.number("rdb_bgsave_in_progress") == 0);
        assert_eq!(client.info("rdb_last_bgsave_status"), "err");
        assert_has(&client.call("SAVE"), cause);
        assert_eq!(client.call("GET a"), "$1 1");
        let files = fs::read_dir(dir.path()).into_iter().flatten().count();
        assert_eq!(files, usize::from(cause == "Is a directory"));
    }
}

#[test]
fn a_terminal_that_closes_leaves_the_server_running() {
    let mut server = Server::start("");
    server.signal(Signal::HUP);
    assert!(server.stop(Signal::TERM).success());
}
