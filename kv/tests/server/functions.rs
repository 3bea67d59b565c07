//! Functions: one instance for all cores, their flags, and libraries as data.

use std::net::TcpListener;
use std::process::Command;
use std::{fs, thread};

use rdma_kv_rdb::{Version, Writer};

use crate::client::Client;
use crate::manual::snippet;
use crate::process::{Server, assert_has, eventually, loopback, valkey_program};
use crate::replication::{assert_identical, await_field, primary, replica};
use crate::scripting::{ENDLESS, request};
use crate::snapshots::in_dir_of;

const COUNTER: &str = "#!lua name=counter
    local count = 0
    server.register_function('count', function() count = count + 1 return count end)
    server.register_function('spin', function() count = count + 1 while true do end end)";

const FLAGGED: &str = "#!lua name=flagged
    local function run(_, words) return server.call(unpack(words)) end
    server.register_function('plain', run)
    local function register(name, ...)
        server.register_function{function_name=name, callback=run, flags={...}}
    end
    register('greedy', 'allow-oom')
    register('reader', 'no-writes')
    register('stale', 'no-writes', 'allow-stale')";

fn load(client: &mut Client, source: &str) -> String {
    request(client, &["FUNCTION", "LOAD", "REPLACE", source])
}

/// A library whose one function has the same name, only reads, and returns `value`.
fn constant(name: &str, value: usize) -> String {
    format!(
        "#!lua name={name}\nserver.register_function{{function_name='{name}', \
         callback=function() return {value} end, flags={{'no-writes'}}}}"
    )
}

fn dump(client: &mut Client) -> Vec<u8> {
    client.write("FUNCTION DUMP\r\n");
    client.bulk()
}

fn restore(client: &mut Client, payload: &[u8], policy: &str) -> String {
    client.send(&[b"FUNCTION", b"RESTORE", payload, policy.as_bytes()]);
    client.reply()
}

/// What the functions `a` to `d` return, with a dash for each that is missing.
fn constants(server: &Server) -> String {
    let replies = server.client().pipeline(["a", "b", "c", "d"].map(|it| format!("FCALL {it} 0")));
    replies.iter().map(|reply| reply.strip_prefix(':').unwrap_or("-")).collect()
}

#[test]
fn the_manuals_library_works() {
    let server = Server::start("");
    let mut client = server.client();
    assert_eq!(load(&mut client, snippet("docs/scripting.md", "name=visits").trim()), "$6 visits");
    let replies = client.pipeline(["FCALL visit 1 home 5", "FCALL_RO visits 1 home"]);
    assert_eq!(replies, [":5", "$1 5"]);
}

#[test]
fn all_cores_share_one_instance_of_a_library() {
    let server = Server::start("");
    load(&mut server.client(), COUNTER);
    let mut clients = [(); 4].map(|()| server.client());
    let mut counts = thread::scope(|scope| {
        let calls = clients.each_mut().map(|it| scope.spawn(|| it.pipeline(["FCALL count 0"; 50])));
        calls.map(|call| call.join().unwrap()).concat()
    });
    counts.sort_by_key(|count| count[1..].parse::<u32>().unwrap());
    assert_eq!(counts, Vec::from_iter((1..=200).map(|count| format!(":{count}"))));
}

#[test]
fn state_outlasts_kills_and_failed_loads() {
    let mut server = Server::start("--busy-reply-threshold 10");
    let (mut runner, mut other) = (server.client(), server.client());
    load(&mut runner, COUNTER);
    runner.write("FCALL spin 0 x\r\n");
    eventually("it is busy", || other.call("GET k").contains("only call FUNCTION KILL"));
    assert_has(&other.call("FUNCTION STATS"), "$4 spin $7 command *4 $5 FCALL $4 spin $1 0 $1 x");
    assert_has(&other.call("SCRIPT KILL"), "-BUSY ");
    assert_eq!(other.call("FUNCTION KILL"), "+OK");
    assert_eq!(runner.reply(), "-ERR Script killed by user with FUNCTION KILL.");

    assert_has(&load(&mut other, "#!lua name=counter\nwhile true do end"), "FUNCTION LOAD timeout");
    assert_has(&load(&mut other, &constant("count", 0)), "Function count already exists");
    assert_eq!(other.call("FCALL count 0"), ":2");
    load(&mut other, COUNTER);
    assert_eq!(other.call("FCALL count 0"), ":1");

    runner.write("FCALL spin 0\r\n");
    eventually("it is busy", || other.call("GET k").starts_with("-BUSY "));
    other.write("SHUTDOWN NOSAVE\r\n");
    assert!(server.wait().success());
}

#[test]
fn the_interpreter_works_on_after_every_kind_of_kill() {
    for cores in [1, 2] {
        let server = Server::start(&format!("--busy-reply-threshold 10 --io-threads {cores}"));
        let (mut runner, mut other) = (server.client(), server.client());
        load(&mut other, COUNTER);
        for (count, body) in (1..).zip(ENDLESS) {
            let source =
                format!("#!lua name=l\nserver.register_function('f', function() {body} end)");
            assert_eq!(load(&mut other, &source), "$1 l");
            runner.write("FCALL f 0\r\n");
            eventually("it is busy", || other.call("GET k").starts_with("-BUSY "));
            assert_eq!(other.call("FUNCTION KILL"), "+OK", "{body}");
            assert_has(&runner.reply(), "killed by user");
            assert_eq!(runner.call("FCALL count 0"), format!(":{count}"), "{body}");
        }
    }
}

#[test]
fn flags_decide_what_runs_without_memory_or_a_primary() {
    let server = Server::start("--replica-serve-stale-data no");
    let mut client = server.client();
    load(&mut client, FLAGGED);
    client.call("CONFIG SET maxmemory 1");
    assert_has(&client.call("FCALL plain 0 PING"), "-OOM ");
    assert_has(&load(&mut client, COUNTER), "-OOM ");
    assert_eq!(client.call("FCALL greedy 0 SET k v"), "+OK");
    assert_eq!(client.call("FCALL reader 0 GET k"), "$1 v");
    assert_has(&client.call("FCALL reader 0 DEL k"), "not allowed from read-only scripts");
    assert_has(&client.call("FCALL_RO greedy 0 PING"), "with write flag");

    let silent = TcpListener::bind(loopback(0)).unwrap();
    client.call(&format!("REPLICAOF 127.0.0.1 {}", silent.local_addr().unwrap().port()));
    assert_has(&client.call("FCALL plain 0 PING"), "-READONLY ");
    assert_has(&client.call("FCALL reader 0 ECHO x"), "-MASTERDOWN ");
    assert_has(&client.call("EVAL 'return 1' 0"), "-MASTERDOWN ");
    assert_eq!(client.call("FCALL stale 0 ECHO x"), "$1 x");
    assert_has(&client.call("FCALL stale 0 GET k"), "on a stale replica");
}

#[test]
fn only_what_declares_no_writes_runs_during_a_pause() {
    let server = Server::start("");
    let mut client = server.client();
    load(&mut client, FLAGGED);
    client.call("CLIENT PAUSE 600000 WRITE");
    let reads = ["MULTI", "FCALL reader 0 PING", r##"EVAL "#!lua flags=no-writes\nreturn 1" 0"##];
    client.pipeline(reads);
    assert_eq!(client.call("EXEC"), "*2 +PONG :1");

    let [mut alone, mut queued] = [(); 2].map(|()| server.client());
    alone.write("FCALL plain 0 INCR k\r\n");
    queued.pipeline(["MULTI", "EVAL \"server.call('incr', 'k')\" 0"]);
    queued.write("EXEC\r\n");
    await_field(&server, "blocked_clients", "2");
    assert_eq!(client.call("FCALL reader 0 GET k"), "$-1");
    client.call("CLIENT UNPAUSE");
    _ = (alone.reply(), queued.reply());
    assert_eq!(client.call("GET k"), "$1 2");
}

#[test]
fn libraries_count_as_changes_and_as_memory_and_are_saved() {
    let server = Server::start("");
    let mut client = server.client();
    let before = client.number("used_memory");
    load(&mut client, &format!("{} --{}", constant("a", 1), "x".repeat(4 << 20)));
    load(&mut client, &constant("b", 2));
    assert_eq!(client.info("rdb_changes_since_last_save"), "2");
    assert!(server.client().number("used_memory") > before + (4 << 20));
    client.pipeline(["FLUSHALL", "SAVE", "FUNCTION FLUSH"]);
    drop(client);
    eventually("it is freed", || server.client().number("used_memory") < before + (1 << 20));

    let revived = Server::start(&in_dir_of(&server));
    assert_eq!([constants(&server), constants(&revived)], ["----", "12--"]);
    assert_eq!(revived.client().info("rdb_changes_since_last_save"), "0");
}

#[test]
fn a_restore_adds_all_or_nothing() {
    let server = Server::start("");
    let mut client = server.client();
    load(&mut client, &constant("a", 1));
    load(&mut client, &constant("b", 2));
    let payload = dump(&mut client);
    client.call("FUNCTION DELETE a");
    load(&mut client, &constant("b", 3));
    load(&mut client, &constant("c", 4));
    for (policy, reply, after) in [
        ("APPEND", "-ERR Library b already exists", "-34-"),
        ("REPLACE", "+OK", "124-"),
        ("FLUSH", "+OK", "12--"),
    ] {
        assert_eq!([restore(&mut client, &payload, policy), constants(&server)], [reply, after]);
    }
}

#[test]
fn a_file_with_a_broken_library_is_refused_by_name() {
    let dir = tempfile::tempdir().unwrap();
    let mut writer = Writer::new(Vec::new(), Version::Common, &[], true).unwrap();
    writer.library(b"#!lua name=broken\n+").unwrap();
    fs::write(dir.path().join("dump.rdb"), writer.finish().unwrap()).unwrap();
    let said = Server::failure(&format!("--dir {}", dir.path().display()));
    assert_has(&said, "the library broken does not load: \"ERR Error compiling function");
}

/// Changes the libraries of `source` in every way. It has `a` to begin with.
fn changes_reach(source: &Server, replicas: &[&Server]) {
    let mut client = source.client();
    let expect = |wanted: &str| {
        assert_identical(source, replicas);
        replicas.iter().for_each(|replica| assert_eq!(constants(replica), wanted));
    };
    expect("1---");
    // Long enough to be received apart from its request.
    load(&mut client, &format!("{} --{}", constant("b", 2), "x".repeat(1 << 20)));
    let payload = dump(&mut client);
    expect("12--");

    client.pipeline(["MULTI", "FUNCTION FLUSH", "INCR n"]);
    load(&mut client, &constant("c", 3));
    load(&mut client, &constant("a", 4));
    restore(&mut client, &payload, "REPLACE");
    client.pipeline(["FUNCTION DELETE b", "FCALL c 0"]);
    assert_eq!(client.call("EXEC"), "*7 +OK :1 $1 c $1 a +OK +OK :3");
    expect("1-3-");
    restore(&mut client, &payload, "FLUSH");
    expect("12--");
    client.call("FUNCTION FLUSH ASYNC");
    expect("----");
    assert_eq!(client.info("sync_full"), "1");
}

#[test]
fn a_replica_takes_its_primarys_libraries_and_their_changes() {
    let (source, copy) = (primary("tcp", ""), Server::start(""));
    load(&mut source.client(), &constant("a", 1));
    load(&mut copy.client(), &constant("d", 9));
    copy.client().call(&format!("REPLICAOF 127.0.0.1 {}", source.port));
    changes_reach(&source, &[&copy]);
}

#[test]
fn snapshots_and_replicas_have_libraries_in_step_with_keys() {
    let source = primary("tcp", "");
    let mut client = source.client();
    let mut advance = |step: usize| {
        client.pipeline(["MULTI".into(), format!("SET step {step}")]);
        load(&mut client, &constant("a", step));
        client.call("EXEC");
    };
    let is_in_step = |server: &Server| {
        let replies = server.client().pipeline(["MULTI", "FCALL a 0", "GET step", "EXEC"]);
        let words = Vec::from_iter(replies[3].split([' ', ':']));
        assert_eq!(words[2], words[4], "{words:?}");
    };
    advance(0);
    thread::scope(|scope| {
        let checks = scope.spawn(|| {
            let copy = replica("tcp", &source, "--io-threads 2");
            await_field(&copy, "master_link_status", "up");
            (0..50).for_each(|_| is_in_step(&copy));
            source.client().call("SAVE");
            is_in_step(&Server::start(&in_dir_of(&source)));
        });
        (1..).take_while(|_| !checks.is_finished()).for_each(advance);
    });
    assert_eq!(source.client().info("sync_full"), "1");
}

#[test]
fn set_repl_keeps_writes_from_replicas_until_the_script_ends() {
    let source = primary("tcp", "");
    let (copy, mut client) = (replica("tcp", &source, ""), source.client());
    await_field(&copy, "master_link_status", "up");
    let script = "for i, to in ipairs{'ALL', 'NONE', 'REPLICA', 'AOF'} do \
                  server.set_repl(server['REPL_' .. to]) \
                  server.call('set', i, 'v', 'ex', 999) server.call('incr', 'n') end";
    client.call("MULTI");
    request(&mut client, &["EVAL", script, "0"]);
    client.pipeline(["SET 5 v", "EXEC", "WAIT 1 0"]);
    assert_eq!(client.call("EXISTS 1 2 3 4 5"), ":5");
    assert_eq!(copy.client().call("MGET 1 2 3 4 5 n"), "*6 $1 v $-1 $1 v $-1 $1 v $1 2");
}

#[test]
fn the_commands_of_a_script_are_timed() {
    let server = Server::start("");
    let mut client = server.client();
    client.call("EVAL \"server.call('setrange', 'k', 1e7, 'x')\" 0");
    let stats = client.call("INFO commandstats");
    assert_has(&stats, "cmdstat_setrange:calls=1,");
    assert!(!stats.contains("cmdstat_setrange:calls=1,usec=0,"), "{stats}");
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_libraries_go_from_valkey_to_us_to_valkey() {
    let first = Server::valkey_with("--repl-diskless-sync-delay 0");
    load(&mut first.client(), &constant("a", 1));
    let ours = replica("tcp", &first, "");
    let last = Server::valkey_with(&format!("--replicaof 127.0.0.1 {}", ours.port));
    changes_reach(&first, &[&ours, &last]);

    // Now the stream is our own.
    ours.client().pipeline(["REPLICAOF NO ONE", "DEL n"]);
    load(&mut ours.client(), &constant("a", 1));
    changes_reach(&ours, &[&last]);

    load(&mut first.client(), &constant("c", 3));
    assert_eq!(restore(&mut ours.client(), &dump(&mut first.client()), "APPEND"), "+OK");
    load(&mut ours.client(), &constant("d", 4));
    for server in [&first, &ours] {
        server.client().call("SAVE");
    }
    assert_eq!(constants(&Server::start(&in_dir_of(&first))), "--3-");
    assert_eq!(constants(&Server::valkey_with(&in_dir_of(&ours))), "--34");
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_valkey_cli_fetches_libraries_with_or_without_keys() {
    // They wait together, and must not share a round.
    let source = primary("tcp", "--repl-diskless-sync-delay 2");
    load(&mut source.client(), &constant("a", 1));
    source.client().call("SET k v");
    let fetches = [("--functions-rdb", ":0"), ("--rdb", ":1")].map(|(mode, keys)| {
        let (dir, mut cli) =
            (tempfile::tempdir().unwrap(), Command::new(valkey_program("valkey-cli")));
        cli.args(["-p", &source.port.to_string(), mode]).arg(dir.path().join("dump.rdb"));
        (thread::spawn(move || cli.output().unwrap()), dir, keys)
    });
    for (cli, dir, keys) in fetches {
        assert!(cli.join().unwrap().status.success());
        let valkey = Server::valkey_with(&format!("--dir {}", dir.path().display()));
        assert_eq!([constants(&valkey), valkey.client().call("DBSIZE")], ["1---", keys]);
    }
}
