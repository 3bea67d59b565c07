//! `FAILOVER`, and `min-replicas-to-write`.

use std::net::TcpListener;

use rustix::process::Signal;

use crate::client::Client;
use crate::data::Crowd;
use crate::process::{Server, assert_has, eventually, loopback};
use crate::replication::{assert_identical, await_field, primary, replica};

fn linked(source: &Server) -> Server {
    let follower = replica("tcp", source, "");
    assert_eq!(source.client().call("WAIT 1 0"), ":1");
    follower
}

/// Every write that the old primary has acknowledged has to be on the new one.
fn hand_over_under_load(old: &Server, new: &Server) {
    let (mut admin, syncs) = (old.client(), new.client().number("sync_full"));
    assert_eq!(admin.pipeline(["SET n 0", "WAIT 1 0"])[1], ":1");
    let writers = Crowd::start(old, 8, |client, _| {
        let reply = client.call("INCR n");
        assert!(reply.starts_with(':') || reply.starts_with("-READONLY"), "{reply}");
        reply.starts_with(':').then_some(())
    });
    eventually("they write", || admin.call("GET n").len() > "$2 99".len());
    assert_eq!(admin.call("FAILOVER"), "+OK");
    await_field(old, "master_link_status", "up");
    await_field(old, "master_failover_state", "no-failover");
    let mut there = new.client();
    assert_eq!(there.call("INCRBY n 0"), format!(":{}", writers.stop().len()));
    assert_identical(new, &[old]);
    assert_eq!(there.number("sync_full"), syncs);
}

#[test]
fn a_failover_and_one_back_lose_no_write_and_need_no_full_sync() {
    let first = primary("tcp", "");
    let second = linked(&first);
    hand_over_under_load(&first, &second);
    hand_over_under_load(&second, &first);
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_we_fail_over_to_valkey_and_it_to_us() {
    let ours = primary("tcp", "");
    let valkey = Server::valkey_with(&format!("--replicaof 127.0.0.1 {}", ours.port));
    hand_over_under_load(&ours, &valkey);
    hand_over_under_load(&valkey, &ours);
}

#[test]
fn writes_wait_for_a_failover_and_go_on_when_it_is_given_up() {
    let source = primary("tcp", "");
    let (mut admin, mut writer) = (source.client(), source.client());
    assert_eq!(admin.call("FAILOVER"), "-ERR FAILOVER requires connected replicas.");
    let follower = linked(&source);
    assert_has(&admin.call("FAILOVER TO 127.0.0.1 1"), "is not a replica");
    follower.signal(Signal::STOP);

    assert_eq!(admin.pipeline(["INCR n", "FAILOVER TIMEOUT 100", "INCR n"]), [":1", "+OK", ":2"]);
    let forced = format!("FAILOVER TO 127.0.0.1 {} FORCE TIMEOUT 1", follower.port);
    for (n, line, state) in
        [(3, "FAILOVER", "waiting-for-sync"), (4, &forced, "failover-in-progress")]
    {
        assert_eq!(admin.call(line), "+OK");
        writer.write("INCR n\r\n");
        await_field(&source, "master_failover_state", state);
        assert_eq!(admin.info("paused_reason"), "failover_in_progress");
        assert_has(&admin.call("REPLICAOF NO ONE"), "not allowed while failing over");
        assert_eq!(admin.call("FAILOVER ABORT"), "+OK");
        assert_eq!(writer.reply(), format!(":{n}"));
    }
    follower.signal(Signal::CONT);
    assert_identical(&source, &[&follower]);
}

#[test]
fn a_replica_that_refuses_to_take_over_leaves_the_primary_as_it_was() {
    let source = primary("tcp", "");
    let (follower, mut admin) = (linked(&source), source.client());
    follower.client().call("CONFIG SET requirepass pw");
    assert_eq!(admin.pipeline(["FAILOVER", "INCR n"]), ["+OK", ":1"]);
    assert_has(&source.log(), "the replica has refused to take over");
}

#[test]
fn writes_need_enough_replicas_that_keep_up() {
    const REFUSED: &str = "-NOREPLICAS Not enough good replicas to write.";
    let source = primary("tcp", "--min-replicas-to-write 1 --min-replicas-max-lag 2");
    let mut client = source.client();
    assert_eq!(client.pipeline(["SET k v", "SET k v", "GET k"]), [REFUSED, REFUSED, "$-1"]);
    let follower = linked(&source);
    assert_eq!(client.call("SET k v"), "+OK");
    assert_eq!(client.number("min_slaves_good_slaves"), 1);

    client.pipeline(["MULTI", "SET k w"]);
    follower.signal(Signal::STOP);
    let mut other = source.client();
    eventually("it lags", || other.call("SET k v") == REFUSED);
    assert_has(&client.call("EXEC"), "NOREPLICAS");
    follower.signal(Signal::CONT);
    eventually("it is back", || other.call("SET k v") == "+OK");
    drop(follower);
    await_field(&source, "connected_slaves", "0");
    eventually("it is missed", || other.call("SET k v") == REFUSED);
    assert_eq!(other.pipeline(["CONFIG SET min-replicas-to-write 0", "SET k v"]), ["+OK"; 2]);
}

#[test]
fn a_heir_that_has_restarted_empty_is_not_followed() {
    let source = primary("tcp", "");
    let (mut follower, mut admin) = (linked(&source), source.client());
    follower.signal(Signal::STOP);
    let forced = format!("FAILOVER TO 127.0.0.1 {} FORCE TIMEOUT 1", follower.port);
    assert_eq!(admin.pipeline(["INCR n", &forced]), [":1", "+OK"]);
    await_field(&source, "master_failover_state", "failover-in-progress");
    follower.stop(Signal::KILL);
    let _empty = primary("tcp", &format!("--port {}", follower.port));
    assert_eq!(admin.call("INCR n"), ":2");
}

#[test]
fn a_heir_whose_answer_was_lost_is_followed_once_it_answers_again() {
    let (source, listener) = (primary("tcp", ""), TcpListener::bind(loopback(0)).unwrap());
    let port = listener.local_addr().unwrap().port();
    let _follower = replica("tcp", &source, &format!("--replica-announce-port {port}"));
    let mut admin = source.client();
    assert_eq!(admin.pipeline(["WAIT 1 0", "FAILOVER"]), [":1", "+OK"]);
    let is_primary = "-ERR PSYNC FAILOVER can't be sent to a master.";
    let links = [&[][..], &["-BUSY"], &[is_primary, "+CONTINUE"]].map(|answers| {
        let (mut link, mut answers) = (Client::accepted(&listener), answers.iter());
        loop {
            let answer = if link.reply().contains("PSYNC") { answers.next() } else { Some(&"+OK") };
            link.write(format!("{}\r\n", answer?));
            if answer != Some(&"+OK") && answers.len() == 0 {
                return Some(link);
            }
        }
    });
    await_field(&source, "master_failover_state", "no-failover");
    assert_has(&admin.call("INCR n"), "-READONLY");
    drop(links);
}
