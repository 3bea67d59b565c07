//! The append-only file.

mod crashes;
mod damage;
mod disk;
mod faults;
mod replicas;
mod valkey;

use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

use rustix::process::Signal;
use tempfile::TempDir;

use self::disk::Disk;
use crate::client::Client;
use crate::data::{Crowd, contents, populate};
use crate::process::{BINARY, Server, assert_has, eventually};
use crate::snapshots::in_dir_of;

const ON: &str = "--appendonly yes";
const FOLDER: &str = "appendonlydir";

/// A directory with a copy of the log of `server`, which is neither writing nor rewriting it.
pub(crate) fn copy_of_log(server: &Server) -> TempDir {
    let dir = TempDir::new().unwrap();
    fs::create_dir(dir.path().join(FOLDER)).unwrap();
    for name in files(server) {
        let [from, to] = [&server.dir, &dir].map(|dir| dir.path().join(FOLDER).join(&name));
        fs::copy(from, to).unwrap();
    }
    dir
}

pub(crate) fn start_in(dir: TempDir, flags: &str) -> Server {
    Server::spawn_in(Command::new(BINARY), dir, &format!("{ON} {flags}")).ready()
}

/// A server on what `kill -9` leaves of this one.
fn after_kill(server: &mut Server, flags: &str) -> Server {
    server.stop(Signal::KILL);
    start_in(copy_of_log(server), flags)
}

pub(crate) fn await_rewrite(client: &mut Client) {
    eventually("no rewrite is left", || {
        let info = client.call("INFO persistence");
        info.contains("aof_rewrite_in_progress:0") && info.contains("aof_rewrite_scheduled:0")
    });
}

fn rewrite(client: &mut Client) {
    assert_has(&client.call("BGREWRITEAOF"), "+Background append only file rewriting s");
    await_rewrite(client);
}

fn files(server: &Server) -> Vec<String> {
    let entries = fs::read_dir(server.dir.path().join(FOLDER)).unwrap();
    let mut names =
        Vec::from_iter(entries.map(|it| it.unwrap().file_name().into_string().unwrap()));
    names.sort();
    names
}

fn read(server: &Server, name: &str) -> String {
    let path = server.dir.path().join(FOLDER).join(format!("appendonly.aof.{name}"));
    fs::read_to_string(path).unwrap()
}

#[test]
#[cfg(feature = "lua")]
fn a_killed_server_comes_back_with_every_write_whatever_the_policy() {
    for policy in ["always", "everysec", "no"] {
        let mut server = Server::start(&format!("{ON} --appendfsync {policy}"));
        populate(&server, 2);
        let writers = crate::data::Writers::start(crate::process::loopback(server.port));
        rewrite(&mut server.client());
        thread::sleep(Duration::from_millis(100));
        drop(writers);
        let expected = contents(&server);
        server.client().call("SET last word");
        let mut second = after_kill(&mut server, "");
        assert_eq!(second.client().call("GETDEL last"), "$4 word", "{policy}");
        assert_eq!(contents(&second), expected, "{policy}");
        assert!(!second.log().contains("incr.aof"), "{}", second.log());
        assert_eq!(contents(&after_kill(&mut second, "")), expected, "{policy}");
    }
}

#[test]
fn the_files_are_valkeys_and_have_only_writes() {
    let server = Server::start(&format!("{ON} --repl-diskless-sync-delay 0"));
    let replica = crate::replication::replica("tcp", &server, "");
    crate::replication::await_field(&replica, "master_link_status", "up");
    let mut client = server.client();
    client.pipeline(["SET a 1", "GET a", "DEL b", "PUBLISH c m", "WAIT 1 0", "SELECT 3"]);
    client.pipeline(["MULTI", "INCR n", "PUBLISH c m", "INCR n", "EXEC"]);
    let expected = "*2 $6 SELECT $1 0 *3 $3 SET $1 a $1 1 *2 $6 SELECT $1 3 \
                    *1 $5 MULTI *2 $4 INCR $1 n *2 $4 INCR $1 n *1 $4 EXEC ";
    assert_eq!(read(&server, "1.incr.aof").replace("\r\n", " "), expected);

    rewrite(&mut client);
    let names = ["2.base.rdb", "2.incr.aof", "manifest"].map(|it| format!("appendonly.aof.{it}"));
    assert_eq!(files(&server), names);
    let listed = format!("file {} seq 2 type b\nfile {} seq 2 type i\n", names[0], names[1]);
    assert_eq!(read(&server, "manifest"), listed);
    client.pipeline(["CONFIG SET aof-timestamp-enabled yes", "INCR n"]);
    assert!(read(&server, "2.incr.aof").starts_with("#TS:1"));
    assert_eq!(
        start_in(copy_of_log(&server), "").client().pipeline(["SELECT 3", "GET n"])[1],
        "$1 3"
    );
}

#[test]
fn it_is_switched_on_and_off_under_load() {
    let mut server = Server::start("--appendfsync always");
    populate(&server, 8);
    let (crowd, mut admin) =
        (Crowd::start(&server, 10, |it, _| Some(it.call("INCR n"))), server.client());
    let mut random = fastrand::Rng::with_seed(1);
    for value in ["yes", "no", "yes", "yes", "no", "no", "yes"].repeat(3) {
        assert_eq!(admin.call(&format!("CONFIG SET appendonly {value}")), "+OK");
        thread::sleep(Duration::from_millis(random.u64(..20)));
    }
    await_rewrite(&mut admin);
    assert_eq!(admin.info("aof_enabled"), "1");
    assert!(crowd.stop().iter().all(|reply| reply.starts_with(':')));
    assert_eq!(files(&server).len(), 3);
    let expected = contents(&server);
    server = after_kill(&mut server, "");
    assert_eq!(contents(&server), expected);

    // Once it is off, the files stay as they were, and another server may have them.
    server.client().pipeline(["CONFIG SET appendonly no", "FLUSHALL"]);
    let is_free = || fs::File::open(server.dir.path().join(FOLDER)).unwrap().try_lock().is_ok();
    eventually("the folder is free", is_free);
    assert_eq!(contents(&Server::start(&format!("{ON} {}", in_dir_of(&server)))), expected);
}

#[test]
fn a_log_is_neither_shared_nor_left_behind() {
    let first = Server::start(&format!("{ON} --enable-protected-configs yes"));
    assert_has(&first.client().call("CONFIG SET dir .."), "while the append-only file is being");
    let log = Server::failure(&format!("{ON} {}", in_dir_of(&first)));
    assert_has(&log, "appendonlydir\": another server is using it");
}

#[test]
fn a_snapshot_is_loaded_if_there_is_no_log_yet_and_a_log_is_preferred() {
    let mut first = Server::start("");
    first.client().pipeline(["SET k old", "SAVE"]);
    first.stop(Signal::KILL);
    let flags = format!("{ON} {}", in_dir_of(&first));
    let mut second = Server::start(&flags);
    assert_eq!(second.client().call("SET k new GET"), "$3 old");
    second.stop(Signal::KILL);
    assert_eq!(Server::start(&flags).client().call("GET k"), "$3 new");
    assert_eq!(Server::start(&in_dir_of(&first)).client().call("GET k"), "$3 old");
}

#[test]
fn it_is_rewritten_when_it_has_grown_and_when_asked_even_if_off() {
    let server = Server::start(&format!("{ON} --auto-aof-rewrite-min-size 100kb"));
    let mut client = server.client();
    client.pipeline(vec!["INCR n"; 4000]);
    assert_eq!(client.number("aof_rewrites"), 1);
    assert_eq!(client.number("aof_current_size") - client.number("aof_base_size"), 23 + 4000 * 21);
    client.pipeline(vec!["INCR n"; 1000]);
    eventually("it is rewritten", || client.number("aof_rewrites") == 2);
    assert!(client.number("aof_current_size") < 30_000);

    let server = Server::start("");
    server.client().call("SET k v");
    rewrite(&mut server.client());
    assert_eq!(files(&server), ["appendonly.aof.1.base.rdb", "appendonly.aof.manifest"]);
    let mut second = start_in(copy_of_log(&server), "");
    second.client().call("APPEND k w");
    assert_eq!(after_kill(&mut second, "").client().call("GET k"), "$2 vw");
}

#[test]
fn keys_expire_when_the_log_says_so_and_not_while_it_loads() {
    let mut server = Server::start(ON);
    let (mut client, started) = (server.client(), Instant::now());
    client.pipeline(["SET kept 1 PX 2000", "SET gone 1 PX 2000", "HSETEX h PX 2000 FIELDS 1 f 1"]);
    rewrite(&mut client);
    client.call("SET reborn 5 PX 1");
    thread::sleep(Duration::from_millis(5));
    // So much that the task which removes keys has its turns in between.
    client.send(&[b"SET", b"padding", &vec![b'x'; 4 << 20]]);
    client.reply();
    let lines = ["INCR gone", "INCR reborn", "PERSIST kept", "HPERSIST h FIELDS 1 f"];
    assert_eq!(client.pipeline(lines), [":2", ":1", ":1", "*1 :1"]);
    server.stop(Signal::KILL);
    thread::sleep(Duration::from_millis(2100).saturating_sub(started.elapsed()));
    let restarted = start_in(copy_of_log(&server), "");
    let mut client = restarted.client();
    assert_eq!(client.pipeline(["MGET kept reborn", "HGET h f"]), ["*2 $1 1 $1 1", "$1 1"]);
    eventually("it has gone", || client.call("EXISTS gone") == ":0");
}

#[test]
fn evictions_are_logged_and_loading_evicts_nothing() {
    let flags = "--maxmemory 4mb --maxmemory-policy allkeys-lru";
    let mut server = Server::start(&format!("{ON} {flags}"));
    let mut client = server.client();
    client.pipeline((0..2000).map(|n| format!("SETRANGE k{n} 5000 v")));
    client.call("CONFIG SET maxmemory 0");
    assert!(client.number("evicted_keys") > 0);
    let keys = client.call("DBSIZE");
    assert_eq!(after_kill(&mut server, "").client().call("DBSIZE"), keys);
}

#[test]
#[cfg(feature = "lua")]
fn a_script_chooses_who_gets_its_writes() {
    let server = crate::replication::primary("tcp", ON);
    let replica = crate::replication::replica("tcp", &server, "");
    crate::replication::await_field(&replica, "master_link_status", "up");
    let script = "for _, to in ipairs{'ALL', 'AOF', 'REPLICA', 'NONE', 'ALL'} do \
                  redis.set_repl(redis['REPL_' .. to]) redis.call('INCR', to) end \
                  redis.set_repl(redis.REPL_AOF) redis.call('RENAME', 'NONE', 'other')";
    server.client().pipeline([&format!("EVAL \"{script}\" 0"), "WAIT 1 0"]);
    let read = |server: &Server| server.client().call("MGET ALL AOF REPLICA NONE");
    assert_eq!(read(&replica), "*4 $1 2 $-1 $1 1 $-1");
    let restarted = start_in(copy_of_log(&server), "");
    assert_eq!(read(&restarted), "*4 $1 2 $1 1 $-1 $-1");
    assert_has(&restarted.log(), "passed over: its RENAME command failed here: ERR no such key");
}

#[test]
fn waitaof_and_a_shutdown_put_everything_on_the_disk() {
    for last_words in ["WAITAOF 1 0 0", "SHUTDOWN NOSAVE", "CONFIG SET appendfsync always", "PING"]
    {
        let mut disk = Disk::start("--appendfsync no");
        let mut client = disk.server.client();
        assert_eq!(client.pipeline(["SET k v", "WAITAOF 0 0 0"]), ["+OK", "*2 :0 :0"]);
        client.write(format!("{last_words}\r\n"));
        if last_words.starts_with("SHUTDOWN") {
            assert!(disk.server.wait().success());
        } else {
            assert_has("*2 :1 :0|+OK|+PONG", &client.reply());
        }
        let found = start_in(disk.cut_power(None), "").client().call("GET k");
        assert_eq!(found, if last_words == "PING" { "$-1" } else { "$1 v" }, "{last_words}");
    }

    let disk = Disk::start("--appendfsync everysec");
    let mut client = disk.server.client();
    client.call("SET k v");
    eventually("it is synced unasked", || client.call("WAITAOF 0 0 0") == "*2 :1 :0");
    assert_eq!(start_in(disk.cut_power(None), "").client().call("GET k"), "$1 v");

    let server = Server::start("");
    let replies = server.client().pipeline(["WAITAOF 1 0 0", "WAITAOF 0 1 1", "WAITAOF 2 0 0"]);
    assert_has(&replies[0], "numlocal is set but appendonly is disabled");
    assert_eq!(replies[1], "*2 :0 :0");
    assert_has(&replies[2], "value must between 0 and 1");
}

#[test]
fn a_shutdown_waits_for_the_first_rewrite() {
    let mut server = Server::start("");
    populate(&server, 20);
    let expected = contents(&server);
    server.client().write("CONFIG SET appendonly yes\r\nSHUTDOWN\r\n");
    assert!(server.wait().success());
    assert_eq!(contents(&start_in(copy_of_log(&server), "")), expected);
}

#[test]
fn debug_reload_leaves_a_log_of_the_data_that_it_has_loaded() {
    let mut server = Server::start(&format!("{ON} --enable-debug-command yes"));
    let lines = ["SET k 1", "SAVE", "SET k 7", "DEBUG RELOAD NOSAVE", "INCR k"];
    assert_eq!(server.client().pipeline(lines)[4], ":2");
    assert_eq!(after_kill(&mut server, "").client().call("GET k"), "$1 2");
}
