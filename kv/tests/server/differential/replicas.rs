//! Whatever we run, our replica and Valkey as our replica must end up with what we have.

use super::{FAMILIES, Family};
use crate::data::{contents, grow};
use crate::process::Server;
use crate::replication::{assert_identical, primary, replica};

/// What the other families leave out, because Valkey's own result is another or is left to chance.
#[rustfmt::skip]
const UNSETTLED: Family = Family { choices, shapes: &[
    "ZADD zset score member score member score member", "ZADD zset score member score member",
    "ZUNIONSTORE sum 3 zset zset zset WEIGHTS score score score", "ZINTERSTORE sum 3 z1 z2 z3",
    "ZUNIONSTORE sum 2 zset zset AGGREGATE extreme", "ZINTERSTORE sum 2 zset zset",
    "ZUNIONSTORE sum 20 z1 z1 z1 z1 z1 z1 z1 z1 z1 z1 z1 z1 z1 z1 z1 z1 z1 z1 z1 z2",
    "ZREMRANGEBYLEX zset edge edge", "ZRANGESTORE sum zset edge edge BYLEX",
    "ZRANGESTORE sum zset edge edge BYLEX REV LIMIT 1 2", "ZINCRBY zset score member",
    "BITFIELD bits OVERFLOW SAT SET type 3 -9223372036854775808 GET u8 0 INCRBY type 5 -7",
    "BITFIELD bits OVERFLOW FAIL INCRBY type 900 9223372036854775807", "DEL bits",
    "SADD set member member member", "SPOP set", "SPOP set 2", "RPUSH list member member", "LTRIM list -30 -1",
    "SET member weight", "SORT source BY * ALPHA LIMIT 1 3 STORE sorted", "SORT source ALPHA DESC STORE sorted",
    "SORT source BY nosort LIMIT 0 2 GET * STORE sorted",
]};

fn choices(word: &str) -> Option<&'static [&'static str]> {
    Some(match word {
        "zset" => &["z1", "z2", "z3"],
        "score" => &["0", "0.1", "0.2", "0.7", "1e16", "-1e16", "3", "-1", "inf"],
        "member" => &["d", "e", "f", "g", "h", "i", "j", "D", "_e", "Z"],
        "edge" => &["-", "+", "[e", "(g", "[i", "(Z"],
        "extreme" => &["MIN", "MAX"],
        "type" => &["i8", "i63", "u7"],
        "weight" => &["x", "y"],
        "source" => &["set", "list", "z1"],
        _ => return None,
    })
}

fn trio() -> [Server; 3] {
    let source = primary("tcp", "");
    // Neither the limit on strings nor the form of collections has to be the primary's.
    let ours = replica("tcp", &source, "--proto-max-bulk-len 1mb --zset-max-listpack-entries 1");
    let valkey = Server::valkey_with(&format!("--replicaof 127.0.0.1 {}", source.port));
    assert_eq!(source.client().call("WAIT 2 0"), ":2");
    [source, ours, valkey]
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_a_sort_with_ties_stores_the_same_list_on_every_replica() {
    let [source, ours, valkey] = trio();
    let mut client = source.client();
    grow(&mut client, "RPUSH l", "#", 200);
    client.pipeline((0..200).map(|n| format!("SET n_{n} {}", ["a", "b"][n % 2])));
    assert_eq!(client.call("SORT l BY n_* ALPHA LIMIT 0 20 STORE d"), ":20");
    client.pipeline(["SETRANGE long 2000000 x", "SETBIT long 17000000 1"]);
    assert_identical(&source, &[&ours, &valkey]);
    assert_eq!(client.number("sync_full"), 2);
}

/// A write reaches replicas only if it counts as a change, so this checks that count as well.
#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_random_commands_leave_every_replica_with_our_data() {
    let [source, ours, valkey] = trio();
    let (mut client, mut admin) = (source.client(), source.client());
    for (seed, family) in (0..).zip(FAMILIES.iter().chain([&UNSETTLED; 3])) {
        let mut random = fastrand::Rng::with_seed(seed);
        client.pipeline(["RESET", "FLUSHALL"]);
        for _ in 0..120 {
            let lines = Vec::from_iter((0..12).map(|_| family.line(&mut random).replace('~', "")));
            client.pipeline(&lines);
            assert_eq!(admin.call("WAIT 2 0"), ":2");
            let expected = contents(&source);
            for (name, follower) in [("ours", &ours), ("Valkey", &valkey)] {
                assert_eq!(
                    contents(follower),
                    expected,
                    "{name}, with seed {seed}, after {lines:#?}"
                );
            }
        }
    }
    assert_eq!(admin.number("sync_full"), 2);
}
