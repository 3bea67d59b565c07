//! Replies, expiry, and atomicity across cores.

use std::thread;

use crate::process::{Server, assert_has, eventually};

fn play_transcript(server: &Server) {
    let mut client = server.client();
    let lines = include_str!("transcript.txt").lines();
    for line in lines.filter(|line| !line.is_empty() && !line.starts_with('#')) {
        let (command, reply) = line.split_once(" -> ").unwrap();
        assert_eq!(client.call(command).trim_end(), reply, "{command}");
    }
    assert!(client.is_closed());
}

#[test]
fn replies_are_those_of_the_transcript() {
    play_transcript(&Server::start(""));
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_valkey_agrees_with_the_transcript() {
    play_transcript(&Server::valkey());
}

#[test]
fn hello_switches_the_protocol_within_a_pipeline() {
    let server = Server::start("");
    let mut client = server.client();
    client.write("GET k\r\nHELLO 3 SETNAME me\r\nGET k\r\nCONFIG GET save\r\nHELLO 2\r\nGET k\r\n");
    assert_eq!(client.reply(), "$-1");
    assert_has(&client.reply(), "%7 $6 server $6 valkey ");
    assert_eq!(client.reply(), "_");
    assert_eq!(client.reply(), "%1 $4 save $0 ");
    assert_has(&client.reply(), "$5 proto :2 $2 id :1 ");
    assert_eq!(client.reply(), "$-1");
    assert_eq!(client.call("CLIENT GETNAME"), "$2 me");
}

#[test]
fn the_table_describes_itself() {
    let server = Server::start("");
    let mut client = server.client();
    let count = client.call("COMMAND COUNT").replace(':', "");
    assert!(client.call("COMMAND").starts_with(&format!("*{count} *10 $3 get :2 ")));
    assert_has(&client.call("COMMAND DOCS config"), "$11 subcommands *10 $10 config|get *4 ");
    assert_has(&client.call("COMMAND LIST FILTERBY ACLCAT admin"), "config|set");
    assert_has(&client.call("CONFIG HELP"), " +GET ");
    client.send(&[b"COMMAND", b"INFO", &[b'x'; 70_000]]);
    assert_eq!(client.reply(), "-ERR more than 64 KiB of arguments for 'command|info' command");
}

#[test]
fn info_counts_what_happened() {
    let server = Server::start("");
    let mut client = server.client();
    for command in ["SET a 1", "SET b 2 EX 1000", "GET a", "GET a", "GET c"] {
        client.call(command);
    }
    assert_eq!(client.info("total_commands_processed"), "5");
    assert_eq!([client.info("keyspace_hits"), client.info("keyspace_misses")], ["2", "1"]);
    assert_has(&client.info("db0"), "keys=2,expires=1,avg_ttl=");
    assert_eq!(client.call("INFO CLUSTER"), "$30 # Cluster\r\ncluster_enabled:0\r\n");
}

#[test]
fn keys_expire_though_nobody_asks_for_them() {
    let server = Server::start("");
    let mut client = server.client();
    client.call("SET stays v EX 1000");
    client.write((0..2000).map(|n| format!("SET {n} v PX {}\r\n", 1 + n % 50)).collect::<String>());
    (0..2000).for_each(|_| assert_eq!(client.reply(), "+OK"));
    eventually("they have gone", || client.call("DBSIZE") == ":1");
    assert_eq!(client.info("expired_keys"), "2000");
}

#[test]
fn no_increment_is_lost_and_no_mset_torn() {
    let server = Server::start("");
    let clients: Vec<_> = (0..4).map(|_| server.client()).collect();
    thread::scope(|scope| {
        for (id, mut client) in clients.into_iter().enumerate() {
            scope.spawn(move || {
                let round = format!("INCR n\r\nMSET a {id} b {id} c {id}\r\nMGET c b a\r\n");
                client.write(round.repeat(2000));
                for _ in 0..2000 {
                    let [_, _, values] = [(); 3].map(|()| client.reply());
                    assert_eq!(values[2..], values[2..7].repeat(3));
                }
            });
        }
    });
    assert_eq!(server.client().call("GET n"), "$4 8000");
}
