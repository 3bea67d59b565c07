//! Scanning, flushing and weighing slots.

use std::collections::BTreeSet;

use super::fleet::Fleet;
use super::node::Make;
use crate::process::{Server, assert_has};

fn scan(fleet: &Fleet, options: &str) -> BTreeSet<String> {
    let (mut router, mut cursor, mut found) = (fleet.router(), "0".to_owned(), BTreeSet::new());
    loop {
        let reply = router.call(&format!("CLUSTERSCAN {cursor} {options}"));
        let words = Vec::from_iter(reply.split(' '));
        found.extend(words.iter().skip(5).step_by(2).map(|&key| key.into()));
        cursor = words[2].into();
        if cursor == "0" {
            return found;
        }
    }
}

fn a_scan_finds_every_key(makes: [Make; 2]) {
    let fleet = Fleet::form(&makes, &[], "");
    let tagged = BTreeSet::from_iter((0..100).map(|n| format!("{{a}}{n}")));
    let all = BTreeSet::from_iter((0..300).map(|n| format!("k{n}")).chain(tagged.clone()));
    let mut router = fleet.router();
    all.iter().for_each(|key| assert_eq!(router.call(&format!("SET {key} 1")), "+OK"));
    assert_eq!(scan(&fleet, "COUNT 7"), all);
    assert_eq!(scan(&fleet, "MATCH {a}*"), tagged);
    assert_eq!(scan(&fleet, "SLOT 15495"), tagged);
    assert_eq!(scan(&fleet, "SLOT 1 MATCH {a}*"), BTreeSet::new());
    assert_eq!(scan(&fleet, "TYPE hash COUNT 1000"), BTreeSet::new());
    assert_eq!(router.call("CLUSTERSCAN nonsense"), "-ERR Invalid cursor");
}

#[test]
fn a_scan_of_the_cluster_finds_every_key() {
    a_scan_finds_every_key([Make::Ours; 2]);
}

#[test]
#[ignore = "needs Valkey"]
fn host_a_scan_goes_on_from_one_make_to_the_other() {
    a_scan_finds_every_key([Make::Ours, Make::Valkey]);
    a_scan_finds_every_key([Make::Valkey, Make::Ours]);
}

#[test]
fn a_clusters_clients_are_told_in_bulk_strings_where_to_send_a_command() {
    let info = Server::start("").client().call("COMMAND INFO dbsize");
    assert_has(&info, "*2 $25 request_policy:all_shards $23 response_policy:agg_sum");
}

#[test]
fn a_slot_is_weighed_and_flushed_in_every_database() {
    let flags = "--cluster-databases 2 --cluster-slot-stats-enabled yes";
    let fleet = Fleet::form(&[Make::Ours], &[Make::Ours], flags);
    let mut client = fleet[0].client();
    client.pipeline(["SET b 1", "SET c 1", "SELECT 1", "SET b 1", "GET b", "GET b"]);
    let stats = client.call("CLUSTER SLOT-STATS ORDERBY network-bytes-in LIMIT 1");
    assert_has(&stats, "*1 *2 :3300 *8 $9 key-count :2 ");
    assert_has(&stats, "network-bytes-in :94 $17 network-bytes-out :24");

    assert_eq!(client.pipeline(["CLUSTER FLUSHSLOT 3300", "WAIT 1 0"]), ["+OK", ":1"]);
    for node in &fleet.nodes {
        assert_eq!(
            node.client().pipeline(["KEYS *", "SELECT 1", "DBSIZE"]),
            ["*1 $1 c", "+OK", ":0"]
        );
    }
}
