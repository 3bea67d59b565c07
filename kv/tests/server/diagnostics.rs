//! `MONITOR`, the logs of commands, `LATENCY`, `MEMORY`, and how the server names itself.

use crate::client::Client;
use crate::process::{Server, assert_has};
use crate::replication::{await_field, primary, replica};

fn monitor(server: &Server) -> Client {
    let mut client = server.client();
    assert_eq!(client.call("MONITOR"), "+OK");
    client
}

/// The next line, from the quotes on, with the database and who sent it.
fn shown(monitor: &mut Client) -> (String, String) {
    let line = monitor.line();
    let (origin, words) = line.split_once('[').unwrap().1.split_once("] ").unwrap();
    (origin.into(), words.into())
}

#[test]
fn a_monitor_sees_each_call_of_a_pipeline_and_no_secret() {
    let server = Server::start("");
    let (mut watcher, mut client) = (monitor(&server), server.client());
    let lines = [
        ("GET a", r#""GET" "a""#),
        ("GET b", r#""GET" "b""#),
        (r#"SET k "\r\n+\"'\xff""#, r#""SET" "k" "\r\n+\"'\xff""#),
        ("CONFIG SET primaryauth secret", ""),
        ("AUTH default secret", r#""AUTH" "(redacted)" "(redacted)""#),
        ("HELLO 2 AUTH secret", r#""HELLO" "2" "AUTH" "(redacted)""#),
        (
            "MIGRATE h 1 x 0 1 AUTH secret COPY",
            r#""MIGRATE" "h" "1" "x" "0" "1" "AUTH" "(redacted)" "COPY""#,
        ),
        ("MULTI", r#""MULTI""#),
        ("DEL k", r#""DEL" "k""#),
        ("EXEC", r#""EXEC""#),
        ("BLPOP l 0.001", r#""BLPOP" "l" "0.001""#),
    ];
    client.pipeline(lines.map(|it| it.0));
    let origin = format!("0 {}", client.stream().local_addr().unwrap());
    for (_, expected) in lines.into_iter().filter(|it| !it.1.is_empty()) {
        assert_eq!(shown(&mut watcher), (origin.clone(), expected.into()));
    }
    client.send(&[b"SET", b"k", &vec![b'v'; 40 << 20]]);
    let (_, cut) = shown(&mut watcher);
    assert!(cut.len() < 2 << 20 && cut.ends_with(" more bytes)\""));

    assert_eq!(watcher.call("GET k"), "-ERR Replica can't interact with the keyspace");
    assert_eq!(watcher.pipeline(["RESET", "EXISTS k"]), ["+RESET", ":1"]);
}

#[test]
fn a_monitor_sees_the_commands_on_a_key_in_their_order() {
    let server = Server::start("");
    let (mut waiter, mut pusher, mut watcher) =
        (server.client(), server.client(), monitor(&server));
    for _ in 0..20 {
        waiter.write("BLPOP l 0\r\nDEL l\r\n");
        assert_has(&shown(&mut watcher).1, "BLPOP");
        pusher.send(&[b"RPUSH", b"l", b"x", &[0; 200_000]]);
        assert_eq!([(); 2].map(|()| shown(&mut watcher).1[..4].to_owned()), ["\"RPU", "\"DEL"]);
    }
}

#[test]
#[cfg(feature = "lua")]
fn a_monitor_sees_a_scripts_commands_and_on_a_replica_the_primarys() {
    let source = primary("tcp", "");
    let follower = replica("tcp", &source, "");
    await_field(&follower, "master_link_status", "up");
    let (mut here, mut there) = (monitor(&source), monitor(&follower));
    source.client().call("EVAL \"redis.call('select', 3) redis.call('incr', 'n')\" 0");
    assert!(shown(&mut here).1.starts_with(r#""EVAL""#));
    assert_eq!(shown(&mut here).1, r#""select" "3""#);
    assert_eq!(shown(&mut here), ("3 lua".into(), r#""incr" "n""#.into()));
    let write = std::iter::repeat_with(|| shown(&mut there)).find(|it| it.1.contains("incr"));
    assert_eq!(write.unwrap().0, format!("3 127.0.0.1:{}", source.port));
}

#[test]
fn large_requests_and_replies_are_logged_with_their_sizes_in_a_pipeline_too() {
    let server = Server::start("");
    let mut client = server.client();
    client.send(&[b"SET", b"k", &vec![b'v'; 1 << 20]]);
    assert_eq!(client.reply(), "+OK");
    client.pipeline(["GET a", "GET b", "GET k", "GET c"]);
    assert_has(&client.call("COMMANDLOG GET -1 large-request"), " :1048608 *3 $3 SET $1 k ");
    assert_has(&client.call("COMMANDLOG GET -1 large-reply"), " :1048588 *2 $3 GET $1 k ");
    assert_eq!(client.call("COMMANDLOG LEN large-reply"), ":1");

    client.call("CONFIG SET commandlog-request-larger-than 22 slowlog-log-slower-than 0");
    client.pipeline(["COMMANDLOG RESET large-request", "GET a", "GET abc", "GET ab", "GET abc"]);
    assert_eq!(client.call("COMMANDLOG LEN large-request"), ":3");
    client.call("CONFIG SET timeout 0 primaryauth secret");
    assert_has(&client.call("SLOWLOG GET 1"), "timeout $1 0 $11 primaryauth $10 (redacted) ");
    client.call("CONFIG SET requirepas secret");
    assert_has(&client.call("SLOWLOG GET 1"), "requirepas $10 (redacted) ");
}

#[test]
fn latency_has_spikes_and_every_call_of_every_core() {
    let server = Server::start("--enable-debug-command local --latency-monitor-threshold 100");
    let (mut first, mut second) = (server.client(), server.client());
    first.pipeline(["GET k"; 70]);
    second.pipeline(["GET k"; 30]);
    let histogram = first.call("LATENCY HISTOGRAM get");
    assert!(histogram.starts_with("*2 $3 get *4 $5 calls :100 ") && histogram.ends_with(" :100"));

    first.call("DEBUG SLEEP 0.15");
    assert_has(&first.call("LATENCY LATEST"), "$7 command");
    assert_has(&first.call("LATENCY DOCTOR"), "command: ");
    assert_has(&first.call("LATENCY GRAPH command"), "command - high ");
    let stats = first.call("INFO latencystats");
    let median = stats.split_once("usec_debug:p50=").unwrap().1.split_once(',').unwrap().0;
    assert!(median.parse::<f64>().unwrap() >= 150e3, "{stats}");
    assert_eq!(first.call("LATENCY RESET command unknown"), ":1");

    first.pipeline(["CONFIG SET latency-tracking no", "CONFIG RESETSTAT", "GET k"]);
    assert_eq!(first.call("LATENCY HISTOGRAM"), "*0");
}

#[test]
fn memory_stats_count_the_data_and_purge_gives_freed_memory_back() {
    let server = Server::start("--maxmemory 40mb");
    let mut client = server.client();
    assert_has(&client.call("MEMORY DOCTOR"), "Nothing");
    let value = "v".repeat(4000);
    (0..96).for_each(|n| drop(client.pipeline((0..100).map(|m| format!("SET {n}-{m} {value}")))));
    let (stats, dataset) = (client.call("MEMORY STATS"), client.number("used_memory_dataset"));
    assert_has(&stats, "keys.count :9600 ");
    assert_has(&stats, &format!("dataset.bytes :{dataset} "));
    assert_has(&client.call("MEMORY DOCTOR"), "noeviction");

    let full = client.number("used_memory_rss");
    (0..96).for_each(|n| drop(client.pipeline((0..100).map(|m| format!("DEL {n}-{m}")))));
    assert_eq!(client.call("MEMORY PURGE"), "+OK");
    assert!(client.number("used_memory_rss") < full - dataset / 2);
}

#[test]
fn the_server_can_pose_as_redis_and_name_its_zone() {
    let server = Server::start("");
    let mut client = server.client();
    assert_has(&client.call("HELLO"), "*14 $6 server $6 valkey ");
    assert_has(&client.call("LOLWUT"), "Valkey ver. 9");
    client.call("CONFIG SET extended-redis-compatibility yes availability-zone \"eu\\r\\n1\"");
    let hello = client.call("HELLO");
    assert_has(&hello, "*16 $6 server $5 redis $7 version $5 7.2.");
    assert!(hello.ends_with("availability_zone $5 eu\r\n1"));
    assert_eq!(
        [client.info("redis_mode"), client.info("availability_zone")],
        ["standalone", "eu  1"]
    );
    assert_eq!(client.call("MODULE LIST"), "*0");
}
