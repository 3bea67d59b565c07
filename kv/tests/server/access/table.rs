//! Every command of the table, as users with few rights.

use std::collections::BTreeSet;

use super::{log_in, strings};
use crate::client::Client;
use crate::process::Server;

/// What follows the name, where a run of `1`s would not name any key, or not all that it can.
const ARGUMENTS: &[(&str, &str)] = &[
    ("georadius", "1 1 1 1 km STORE 1"),
    ("georadiusbymember", "1 1 1 km STOREDIST 1"),
    ("msetex", "1 1 1"),
    ("sort", "1 STORE 1"),
    ("xread", "STREAMS 1 1"),
    ("xreadgroup", "GROUP 1 1 STREAMS 1 1"),
    ("migrate", "1 1 1 1 1"),
];

/// A request of the right arity for each command but containers, after its name.
fn requests(client: &mut Client) -> Vec<(String, String)> {
    let list = client.call("COMMAND LIST");
    let requests = strings(&list).into_iter().filter_map(|name| {
        let info = client.call(&format!("COMMAND INFO {name}"));
        let arity: i64 = info.split(' ').nth(4).unwrap()[1..].parse().unwrap();
        if list.contains(&format!(" {name}|")) && arity == -2 {
            return None;
        }
        let ones = " 1".repeat(arity.unsigned_abs() as usize - name.split('|').count());
        let special = ARGUMENTS.iter().find(|it| it.0 == name).map(|it| format!(" {}", it.1));
        // With one more, these name a key.
        let key = if name.starts_with("eval") || name.starts_with("fcall") { " 1" } else { "" };
        Some((name.into(), name.replace('|', " ") + &special.unwrap_or(ones) + key))
    });
    let requests = Vec::from_iter(requests);
    assert!(requests.len() > 300, "{}", requests.len());
    requests
}

/// Each way to have a request run, but for a stored function.
fn ways(request: &str) -> Vec<Vec<String>> {
    let mut ways = vec![
        vec![request.into()],
        vec![request.into(); 3],
        vec!["MULTI".into(), request.into(), "EXEC".into()],
    ];
    if cfg!(feature = "lua") {
        ways.push(vec![format!("EVAL 'return server.call(unpack(ARGV))' 0 {request}")]);
    }
    ways
}

#[test]
fn a_user_with_no_rights_runs_only_what_needs_none() {
    let server = Server::start("--enable-debug-command yes");
    let (mut admin, mut nobody) = (server.client(), log_in(&server, "nobody", ""));
    let mut allowed = Vec::new();
    for (name, request) in requests(&mut admin) {
        let refusal = format!("User nobody has no permissions to run the '{name}' command");
        if admin.call(&format!("ACL DRYRUN nobody {request}")) == "+OK" {
            allowed.push(name);
        } else {
            for reply in nobody.pipeline([&request; 3]) {
                assert!(reply.starts_with('-') && reply.ends_with(&refusal), "{request}: {reply}");
            }
        }
    }
    assert_eq!(allowed, ["hello", "auth", "quit", "reset"]);
    let stats = admin.call("INFO commandstats");
    let run = stats.lines().filter(|it| it.starts_with("cmdstat_") && !it.contains(":calls=0,"));
    let run = BTreeSet::from_iter(run.map(|it| it[8..].split([':', '|']).next().unwrap()));
    assert_eq!(Vec::from_iter(run), ["acl", "auth", "command"]);
}

#[test]
fn no_command_reaches_a_key_that_its_user_may_not() {
    let server = Server::start("");
    let mut admin = server.client();
    admin.call("SET 1 secret");
    let mut users = [("keyless", "+@all ~other &*"), ("elsewhere", "+@all ~* &* db=5")]
        .map(|(name, rules)| log_in(&server, name, rules));
    let mut keyless = Vec::new();
    for (name, request) in requests(&mut admin) {
        if admin.call(&format!("COMMAND GETKEYS {request}")).starts_with("-ERR The command has no")
        {
            let info = admin.call(&format!("COMMAND INFO {name}"));
            if !name.ends_with("help") && ["+@read", "+@write"].iter().any(|it| info.contains(it)) {
                assert!(users[1].call(&request).starts_with("-NOPERM"), "{request}");
                keyless.push(name);
            }
            continue;
        }
        for way in ways(&request) {
            for replies in users.each_mut().map(|user| user.pipeline(&way).join(" ")) {
                let refusals =
                    ["No permissions to access", "not allowed from", "not allowed inside"];
                assert!(refusals.iter().any(|it| replies.contains(it)), "{way:?}: {replies}");
            }
        }
    }
    // These name no key, so only the right to the command guards them.
    let expected = "keys scan randomkey swapdb dbsize flushdb flushall lolwut clusterscan \
                    cluster|flushslot function|load function|delete function|flush function|restore";
    assert_eq!(keyless.join(" "), expected);
    let touched = ["keyspace_hits", "keyspace_misses", "rdb_changes_since_last_save"];
    assert_eq!(touched.map(|it| admin.number(it)), [0, 0, 1]);
    assert_eq!(admin.call("GET 1"), "$6 secret");
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_valkey_allows_the_same_requests() {
    let servers = [Server::start(""), Server::valkey()];
    let [mut ours, mut theirs] = servers.each_ref().map(Server::client);
    let known = theirs.call("COMMAND LIST");
    for name in strings(&known) {
        assert_eq!(ours.call(&format!("ACL SETUSER any reset +{name} -{name}")), "+OK", "{name}");
    }
    let mut requests = requests(&mut ours);
    requests.retain(|(name, _)| strings(&known).contains(&name.as_str()));
    // Each key in turn is one with other rights than the rest.
    let variants = requests.iter().flat_map(|(_, request)| {
        let ones = request.match_indices(" 1").map(|(at, _)| at);
        ones.map(|at| format!("{} 2{}", &request[..at], &request[at + 2..]))
            .chain([request.clone()])
    });
    // Valkey checks no key at all of a request that has a destination and no source. We check that one.
    let has_source = |it: &String| !it.starts_with("pfmerge") && !it.ends_with("store 1 2 1");
    let variants = variants.filter(has_source).chain(["pfmerge 1 2".into(), "pfmerge 2 1".into()]);
    let variants = Vec::from_iter(variants.map(|it| format!("ACL DRYRUN u {it}")));

    let categories = ours.call("ACL CAT");
    assert_eq!(categories, theirs.call("ACL CAT"));
    let by_category = strings(&categories).into_iter().map(|it| format!("~* &* +@{it}"));
    let by_object =
        ["", "%R~*", "%W~*", "~1 %R~2", "~1 %W~2", "~1 &1", "~* &* db=1", "~* &* db=0,1"];
    let mut differences = Vec::new();
    for rules in by_category.chain(by_object.map(|it| format!("+@all {it}"))) {
        let [ours, theirs] = [&mut ours, &mut theirs].map(|client| {
            assert_eq!(client.call(&format!("ACL SETUSER u reset {rules}")), "+OK");
            let described = client.call("ACL GETUSER u");
            (described, client.pipeline(&variants))
        });
        assert_eq!(ours.0, theirs.0);
        for (request, (ours, theirs)) in variants.iter().zip(ours.1.iter().zip(theirs.1)) {
            let is_alike =
                *ours == theirs || (ours.contains("database") && theirs.contains("database"));
            differences
                .extend((!is_alike).then(|| format!("{rules}: {request}: {ours} / {theirs}")));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}
