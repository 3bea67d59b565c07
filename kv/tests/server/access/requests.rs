//! What a user is allowed, on each path that a request can take.

use super::{NO_KEY, log_in};
use crate::process::{Server, assert_has};

#[test]
fn each_call_of_a_streak_is_checked() {
    let server = Server::start("");
    let mut user = log_in(&server, "u", "+set +move ~a* %W~w* db=0 (+get %R~r*) (+get ~a*)");
    let keys = ["a1", "a2", "x", "w", "r", "a3", "", "a4"];
    let replies = |user: &mut crate::client::Client, command: &str| {
        let replies = user.pipeline(keys.map(|key| command.replace("KEY", &format!("'{key}'"))));
        String::from_iter(replies.iter().map(|it| if it == NO_KEY { '-' } else { '+' }))
    };
    assert_eq!(replies(&mut user, "SET KEY v"), "++-+-+-+");
    assert_eq!(replies(&mut user, "SET KEY v GET"), "++---+-+");
    assert_eq!(replies(&mut user, "GET KEY"), "++--++-+");
    assert!(user.pipeline(["MOVE a1 1"; 4]).iter().all(|it| it.starts_with("-NOPERM")));

    let mut admin = server.client();
    assert_eq!(admin.call("DBSIZE"), ":5");
    assert_eq!(admin.number("acl_access_denied_key"), 10);
    assert_has(&admin.call("INFO commandstats"), "rejected_calls=7,failed_calls=0");
}

#[test]
fn sort_follows_patterns_only_for_a_user_who_may_read_every_key() {
    let server = Server::start("");
    server.client().pipeline(["RPUSH list 1", "SET secret1 hidden"]);
    let mut user = log_in(&server, "u", "+@all ~list");
    assert_eq!(user.call("SORT list BY nosort GET #"), "*1 $1 1");
    for (options, error) in [("GET # get secret*", "-ERR GET option"), ("BY s*", "-ERR BY option")]
    {
        assert_has(&user.call(&format!("SORT_RO list {options}")), error);
    }
    assert_eq!(user.call("SORT list STORE list STORE secret1"), NO_KEY);
    server.client().call("ACL SETUSER u %R~*");
    assert_eq!(user.call("SORT list GET secret*"), "*1 $6 hidden");
}

#[test]
#[cfg(feature = "lua")]
fn scripts_and_functions_have_the_rights_of_their_caller() {
    let server = Server::start("");
    let mut admin = server.client();
    let library = "#!lua name=l\nserver.register_function('f', function(_, a) return server.call(unpack(a)) end)";
    admin.send(&[b"FUNCTION", b"LOAD", library.as_bytes()]);
    assert_eq!(admin.reply(), "$1 l");
    let mut user = log_in(&server, "u", "+@scripting +get +publish ~mine &own");
    assert_eq!(user.call("FCALL f 0 GET mine"), "$-1");
    for (request, reason) in
        [("GET other", "a key"), ("PUBLISH other x", "a channel"), ("DEL mine", "'del'")]
    {
        let reply = user.call(&format!("FCALL f 0 {request}"));
        assert!(
            reply.starts_with("-ERR ACL failure in script: ") && reply.contains(reason),
            "{reply}"
        );
    }
    let check = "EVAL 'return server.acl_check_cmd(unpack(ARGV))' 0 get";
    assert_eq!(user.pipeline([format!("{check} mine"), format!("{check} other")]), [":1", "$-1"]);
    let log = admin.call("ACL LOG");
    assert!(log.starts_with("*3 ") && log.matches("$7 context $3 lua").count() == 3, "{log}");
}

#[test]
fn a_transaction_is_checked_as_it_is_queued_and_as_it_runs() {
    let server = Server::start("");
    let mut user = log_in(&server, "u", "+@all ~a ~b");
    assert_eq!(user.pipeline(["MULTI", "SET a 1", "SET c 1"])[2], NO_KEY);
    assert_has(&user.call("EXEC"), "-EXECABORT");

    // The second closes the gate, and the first does not.
    for last in ["GET a", "ECHO 1"] {
        server.client().call("ACL SETUSER u ~b");
        user.pipeline(["MULTI", "SET a 1", "SET b 1", last]);
        server.client().call("ACL SETUSER u resetkeys ~a");
        let reply = user.call("EXEC");
        assert!(reply.starts_with("*3 +OK -NOPERM ACLs rules changed") && reply.ends_with("$1 1"));
    }
    // It may also lose them by its own hand.
    user.pipeline(["MULTI", "ACL SETUSER u resetkeys", "DEL a"]);
    assert_has(&user.call("EXEC"), "*2 +OK -NOPERM");
    assert_eq!(server.client().call("MGET a b"), "*2 $1 1 $-1");
}

#[test]
fn a_broadcast_names_only_the_keys_that_its_user_may_read() {
    let server = Server::start("");
    let (mut admin, mut user) = (server.client(), log_in(&server, "u", "+@all ~a* %W~w* db=0"));
    user.pipeline(["HELLO 3", "CLIENT TRACKING on BCAST"]);
    admin.pipeline(["SELECT 1", "SET a-elsewhere 1", "COPY a-elsewhere a-copy", "SELECT 0"]);
    admin.pipeline(["MSET secret 1 w 1 a 1", "COPY a a-there DB 1"]);
    assert_eq!(user.reply(), ">2 $10 invalidate *1 $1 a");
    assert_eq!(user.call("PING"), "+PONG");

    // It will no longer hear of what it has cached, so it has to forget that.
    admin.pipeline(["MULTI", "ACL SETUSER u resetkeys ~b*", "MSET a 2", "EXEC", "SET b 2"]);
    assert_eq!([user.reply(), user.reply()], [">2 $10 invalidate _", ">2 $10 invalidate *1 $1 b"]);
    admin.call("ACL SETUSER u -client|tracking");
    assert!(user.is_closed());
}

#[test]
fn clients_are_listed_and_killed_by_their_user() {
    let server = Server::start("");
    let (mut admin, mut user) = (server.client(), log_in(&server, "u", "+@all"));
    assert_eq!(admin.call("CLIENT LIST USER u").matches(" user=").count(), 1);
    assert_has(&user.call("CLIENT INFO"), " user=u ");
    assert_eq!(user.pipeline(["RESET", "ACL WHOAMI"])[1], "$7 default");
    assert_eq!(admin.call("CLIENT KILL USER u"), ":0");
    user.call("HELLO 2 AUTH u any");
    assert_eq!(admin.call("CLIENT KILL USER v"), "-ERR No such user 'v'");
    assert_eq!(admin.call("CLIENT KILL USER u"), ":1");
    assert!(user.is_closed());
}

#[test]
fn no_password_is_shown() {
    let server =
        Server::start("--slowlog-log-slower-than 0 --loglevel debug --rename-command hello hi");
    let (mut admin, mut monitor) = (server.client(), server.client());
    monitor.call("MONITOR");
    let mut shown = admin.pipeline([
        "ACL SETUSER u on >hunter2",
        "ACL SETUSER u hunter2",
        "ACL SETUSER u <hunter2x",
        "ACL SETUSER u #hunter2",
        "ACL SETUSER u '(~a >hunter2)'",
        "ACL SETUSER u (>hunter2",
        "ACL SETUSER u '+get >hunter2'",
        "ACL SETUSER 'v >hunter2'",
        "ACL DRYRUN u AUTH hunter2",
        "AUTH u hunter2x",
        "AUTH hunter2 u",
        "HELLO 2 AUTH u hunter2",
        "HI 2 AUTH u hunter2x",
        "ACL LIST",
        "ACL LOG",
        "SLOWLOG GET 100",
        "ECHO done",
    ]);
    assert_eq!(shown[1], "-ERR Error in ACL SETUSER modifier '(rule 1, not shown)': Syntax error");
    assert_has(&shown[15], "$7 SETUSER $10 (redacted) ");
    while !shown.last().unwrap().ends_with("\"done\"") {
        shown.push(monitor.line());
    }
    for text in shown.into_iter().chain([server.log()]) {
        assert!(!text.contains("hunter2"), "{text}");
    }
}

#[test]
fn the_log_of_refusals_is_bounded() {
    let server = Server::start("--acllog-max-len 20");
    let mut user = log_in(&server, "u", "+get");
    user.pipeline((0..100).map(|n| format!("GET {n}{}", "x".repeat(5000))));
    let log = server.client().call("ACL LOG 1000");
    assert!(log.starts_with("*20 ") && log.contains("$6 object $1024 99x"), "{log}");
}

#[test]
fn generated_passwords_differ_and_have_the_length_asked_for() {
    let server = Server::start("");
    let made = server.client().pipeline(["ACL GENPASS", "ACL GENPASS", "ACL GENPASS 5"]);
    assert!(made[0].starts_with("$64 ") && made[0] != made[1] && made[2].starts_with("$2 "));
}
