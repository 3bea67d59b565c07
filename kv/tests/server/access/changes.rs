//! A change of a user has its whole effect by the time that it is answered.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use super::{NO_KEY, log_in};
use crate::process::{Server, assert_has, eventually};

#[test]
fn nothing_is_written_by_the_old_rights_on_any_core() {
    let server = Server::start("--maxmemory 64mb --maxmemory-policy allkeys-lru");
    let mut admin = server.client();
    let mut loads = vec!["INCR n", "INCR n", "MULTI\r\nINCR n\r\nEXEC"];
    loads.extend(cfg!(feature = "lua").then_some("EVAL 'return server.call(\"INCR\", \"n\")' 0"));
    let (is_over, rounds) = (AtomicBool::new(false), AtomicUsize::new(0));
    thread::scope(|scope| {
        for load in loads {
            let (mut user, is_over, rounds) = (log_in(&server, "u", "+@all ~n"), &is_over, &rounds);
            scope.spawn(move || {
                for _ in (0..100_000).take_while(|_| !is_over.load(SeqCst)) {
                    user.pipeline(load.split("\r\n").cycle().take(60));
                    rounds.fetch_add(1, SeqCst);
                }
            });
        }
        let mut late_writes = 0;
        for round in 0..40 {
            let before = admin.call("GET n");
            admin.pipeline([
                "ACL SETUSER u ~n",
                ["PING", "BGSAVE", "CLIENT PAUSE 2 WRITE"][round % 3],
            ]);
            eventually("it writes", || admin.call("GET n") != before);
            let (at_reply, seen) =
                (admin.pipeline(["ACL SETUSER u resetkeys", "GET n"]), rounds.load(SeqCst));
            eventually("they have tried again", || rounds.load(SeqCst) > seen + 8);
            late_writes += usize::from(admin.call("GET n") != at_reply[1]);
        }
        is_over.store(true, SeqCst);
        assert_eq!(late_writes, 0);
    });
}

#[test]
fn a_deleted_user_s_connections_have_gone_whatever_they_waited_for() {
    let server = Server::start("");
    let mut admin = server.client();
    let waits =
        ["PING", "BLPOP list 0", "SUBSCRIBE news", "MONITOR", "WAIT 1 0", "MULTI", "SET k v"];
    let mut users = Vec::from_iter((0..210).map(|_| log_in(&server, "u", "+@all ~* &*")));
    for (turn, wait) in waits.iter().enumerate() {
        if wait.starts_with("SET") {
            eventually("they wait", || admin.number("blocked_clients") == 60);
            admin.call("CLIENT PAUSE 100000 WRITE");
        }
        users.iter_mut().skip(turn).step_by(7).for_each(|it| it.write(format!("{wait}\r\n")));
    }
    eventually("they wait", || admin.number("blocked_clients") == 90);
    // A namesake is somebody else.
    admin.pipeline(["MULTI", "ACL DELUSER u", "ACL SETUSER u on nopass +@all ~* &*"]);
    let replies = admin.pipeline(["EXEC", "CLIENT LIST", "CLIENT UNPAUSE", "EXISTS k"]);
    assert_eq!((&*replies[0], &*replies[3]), ("*2 :1 +OK", ":0"));
    assert!(!replies[1].contains("user=u"), "{}", replies[1]);
}

#[test]
fn a_user_that_deletes_itself_is_answered_and_runs_nothing_more() {
    let server = Server::start("");
    let mut user = log_in(&server, "u", "+@all ~*");
    user.write("ACL DELUSER u\r\nAUTH default any\r\nSET k v\r\n");
    assert_eq!(user.reply(), ":1");
    assert!(user.is_closed());
    assert_eq!(server.client().call("EXISTS k"), ":0");
}

#[test]
fn users_that_change_each_other_do_not_wait_for_each_other() {
    let server = Server::start("");
    let clients = ["a", "b", "a", "b"].map(|name| log_in(&server, name, "+@all"));
    thread::scope(|scope| {
        for (mut client, other) in clients.into_iter().zip(["b", "a", "a", "b"]) {
            let changes = (0..300).map(move |n| format!("ACL SETUSER {other} resetkeys ~{n}"));
            scope.spawn(move || assert!(client.pipeline(changes).iter().all(|it| it == "+OK")));
        }
    });
}

#[test]
fn a_blocked_client_takes_nothing_that_it_may_no_longer() {
    let server = Server::start("");
    let mut admin = server.client();
    for (wait, change, push) in [
        ("BLPOP k 0", "resetkeys", "RPUSH k v"),
        ("BLMOVE k to LEFT LEFT 0", "resetkeys ~k", "RPUSH k v"),
        ("BZPOPMIN k 0", "db=1", "ZADD k 1 v"),
        ("XREAD BLOCK 0 STREAMS k $", "-xread", "XADD k * f v"),
    ] {
        let mut user = log_in(&server, "u", "+@all allkeys alldbs");
        user.write(format!("{wait}\r\n"));
        eventually("it waits", || admin.number("blocked_clients") == 1);
        // Its own task cannot have seen the change before the write.
        admin.pipeline(["MULTI", &format!("ACL SETUSER u {change}"), push, "EXEC"]);
        assert_has(&user.reply(), "-NOPERM ");
        assert_eq!(admin.pipeline(["DEL k", "EXISTS to"]), [":1", ":0"]);
        assert_eq!(user.call("PING"), "+PONG");
    }
    assert_has(&admin.call("ACL LOG"), "$6 object $2 to ");

    // A change that leaves it the key does not disturb it.
    let mut user = log_in(&server, "u", "+@all allkeys alldbs");
    user.write("BLPOP k 0\r\n");
    eventually("it waits", || admin.number("blocked_clients") == 1);
    admin.pipeline(["ACL SETUSER u off resetkeys ~k", "RPUSH k v"]);
    assert_eq!([user.reply(), user.call("GET j")], ["*2 $1 k $1 v", NO_KEY]);
}

#[test]
fn listeners_hear_nothing_after_they_have_lost_the_right() {
    let server = Server::start("");
    let mut admin = server.client();
    for (listen, change) in [
        ("SUBSCRIBE news", "resetchannels &other"),
        ("PSUBSCRIBE n*", "resetchannels &news"),
        ("SUBSCRIBE news", "-@pubsub"),
        ("MONITOR", "-@admin"),
    ] {
        let mut user = log_in(&server, "u", "+@all allchannels");
        user.call(listen);
        admin.pipeline(["MULTI", &format!("ACL SETUSER u {change}"), "PUBLISH news x", "EXEC"]);
        assert!(!admin.call("CLIENT LIST").contains("user=u"));
        while !user.is_closed() {
            assert!(user.line().ends_with("\"MULTI\""), "{listen}");
        }
    }
    // Nor can one keep a subscription by becoming another user.
    admin.call("ACL SETUSER deaf on nopass +@all");
    let mut user = log_in(&server, "u", "+@all allchannels");
    user.pipeline(["HELLO 3", "SUBSCRIBE news"]);
    user.write("AUTH deaf any\r\n");
    assert!(user.is_closed());
}

#[test]
fn a_change_of_rights_ends_the_user_s_own_leases() {
    let server = Server::start("");
    let mut admin = server.client();
    admin.call("MSET a 1 b 1 both 1 secret 1");
    let [mut one, mut other] = ["one", "other"].map(|it| log_in(&server, it, "+@all ~a ~b*"));
    assert_eq!(one.call("MEXISTS 2 a secret LEASE 30000"), NO_KEY);
    assert_eq!(admin.number("leased_keys"), 0);
    one.call("MEXISTS 2 a both LEASE 30000");
    other.pipeline(["MULTI", "MEXISTS 2 b both LEASE 30000", "EXEC"]);
    for (change, left) in
        [("SETUSER one >pw", 3), ("SETUSER one resetkeys", 2), ("DELUSER other", 1)]
    {
        admin.call(&format!("ACL {change}"));
        assert_eq!(admin.number("leased_keys"), left, "{change}");
    }
}

#[test]
fn ten_thousand_users_are_kept_apart() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("users");
    let lines = (0..10_000).map(|n| format!("user u{n} on >pw{n} ~{n}:* +@read -@dangerous\n"));
    std::fs::write(&path, String::from_iter(lines)).unwrap();
    let server = Server::start(&format!("--aclfile {}", path.display()));
    let (mut admin, mut user) = (server.client(), server.client());
    for n in (0..10_000).step_by(97) {
        let requests = [format!("AUTH u{n} pw{n}"), format!("GET {n}:k"), format!("GET {n}0:k")];
        assert_eq!(user.pipeline(requests), ["+OK", "$-1", NO_KEY]);
    }
    let before = admin.call("ACL LIST");
    assert_eq!(admin.pipeline(["ACL SAVE", "ACL LOAD", "ACL LIST"]), ["+OK", "+OK", &before]);
    assert_eq!(user.call("GET 9991:k"), "$-1");
}
