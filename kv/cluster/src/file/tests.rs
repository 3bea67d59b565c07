use fastrand::Rng;

use super::{read, write};
use crate::topology::{ME, Node, Role, Topology};
use crate::{Endpoint, Epoch, Health, NodeId, Slot, Transfer};

const NOW: u64 = 5000;

/// Writes `<A>` and its kin out as names of 40 digits.
fn expand(text: &str) -> String {
    let names = [("<A>", "a"), ("<B>", "b"), ("<C>", "c"), ("<S>", "5")];
    names
        .iter()
        .fold(text.to_owned(), |text, (short, digit)| text.replace(short, &digit.repeat(40)))
}

fn rewrite(text: &str, tls_cluster: bool) -> Result<String, String> {
    let topology = read(expand(text).as_bytes(), tls_cluster, NOW);
    topology.map(|topology| write(&topology)).map_err(|damage| damage.to_string())
}

fn random_topology(rng: &mut Rng) -> Topology {
    let node = |rng: &mut Rng| {
        let endpoint = Endpoint {
            ip: ["10.0.0.1", "::1", "host"][rng.usize(..3)].into(),
            tcp_port: rng.u16(..),
            tls_port: rng.u16(..),
            bus_port: rng.u16(..),
            hostname: ["", "a.example"][rng.usize(..2)].into(),
            client_ipv4: rng.bool().then(|| rng.u32(..).into()),
            client_ipv6: rng.bool().then(|| rng.u128(..).into()),
            client_tcp_port: rng.u16(..2),
            client_tls_port: rng.u16(..2),
        };
        Node {
            role: Role::Primary,
            ..Node::new(NodeId::random(rng), NodeId::random(rng), endpoint, NOW)
        }
    };
    let mut topology = Topology::new(node(rng));
    let mut keys = vec![ME];
    keys.extend((0..rng.u8(1..8)).filter_map(|_| topology.insert(node(rng))));
    for &key in &keys[1..] {
        topology
            .set_health(key, [Health::Online, Health::Suspected, Health::Failed][rng.usize(..3)]);
        topology.set_names(key, ["", "né"][rng.usize(..2)], ["", "west"][rng.usize(..2)]);
        let way = if rng.bool() { Transfer::MigratingTo } else { Transfer::ImportingFrom };
        topology.set_transfer(Slot::from_hash(rng.u16(..)), Some(way(key)));
    }
    rng.shuffle(&mut keys);
    let (primaries, replicas) = keys.split_at(rng.usize(1..=keys.len()));
    for &key in primaries {
        let (first, last) = (Slot::from_hash(rng.u16(..)), Slot::from_hash(rng.u16(..)));
        topology.assign(&first.through(last).chain([last]).collect(), Some(key));
        topology.raise_epoch(key, Epoch(rng.u64(..)));
    }
    for &key in replicas {
        topology.set_role(key, Role::Replica(rng.choice(primaries).copied()));
    }
    topology.record_vote(Epoch(rng.u64(..=topology.current_epoch().0)));
    topology
}

#[test]
fn every_topology_reads_back() {
    for seed in 0..200 {
        let topology = random_topology(&mut Rng::with_seed(seed));
        let text = write(&topology);
        let again = read(text.as_bytes(), seed % 2 == 0, NOW).unwrap();
        assert_eq!(write(&again), text, "seed {seed}");
        assert_eq!(again.routes(true), topology.routes(true), "seed {seed}");
    }
}

#[test]
fn a_file_in_valkeys_form_keeps_every_field() {
    let fields = "v.example,availability-zone=z,client-tcp-port=1,client-ipv4=127.0.0.9,tls-port=0,nodename=v";
    let replica = "<B> ::1:7001@17001,,tls-port=0,shard-id=<S> slave,fail,nofailover <A>";
    let mine = format!(
        "<A> 127.0.0.1:7000@17000,{fields},shard-id=<S> myself,master - 0 0 7 connected 0-9 11 [3->-<C>]"
    );
    let written = format!(
        "{replica} 1798154771858 1798154771743 7 connected\n{mine}\nvars currentEpoch 5 lastVoteEpoch 4\n"
    );
    let expected = format!(
        "{mine}\n{replica} 0 5000 7 disconnected\n\
         <C> :0@0,,tls-port=0,shard-id=<C> noaddr - 0 0 0 disconnected\n\
         vars currentEpoch 7 lastVoteEpoch 4\n"
    );
    assert_eq!(rewrite(&written, false), Ok(expand(&expected)));
}

#[test]
fn the_only_port_of_an_old_file_is_that_of_the_bus_kind() {
    let old =
        "<A> 10.0.0.1:7000 myself,master - 0 0 0 connected\nvars currentEpoch 0 lastVoteEpoch 0";
    assert!(rewrite(old, false).unwrap().contains(":7000@17000,,tls-port=0,"));
    assert!(rewrite(old, true).unwrap().contains(":0@17000,,tls-port=7000,"));
}

#[test]
fn damage_is_reported_with_its_line() {
    let me = "<A> :1@2 myself,master - 0 0 0 connected 5";
    let vars = "vars currentEpoch 0 lastVoteEpoch 0";
    for (line, cause) in [
        ("<B> :1@2 master - 0 0 0", "a node needs 8 fields, and this one has 7"),
        ("b :1@2 master - 0 0 0 connected", "'b' is not a valid node id"),
        ("<B> 1@2 master - 0 0 0 connected", "'1@2' is not a valid address"),
        ("<B> :65536@2 master - 0 0 0 connected", "'65536' is not a valid port"),
        ("<B> :1@2,,colour=red master - 0 0 0 connected", "'colour' is not a valid field"),
        ("<B> :1@2 ma\x1bster - 0 0 0 connected", "'ma\\u{1b}ster' is not a valid flag"),
        ("<B> :1@2 master - 0 0 -1 connected", "'-1' is not a valid epoch"),
        ("<B> :1@2 master - 0 0 0 connected 16384", "'16384' is not a valid slot"),
        ("<B> :1@2 master - 0 0 0 connected 9-8", "'9-8' is not a valid range of slots"),
        ("<B> :1@2 master - 0 0 0 connected [9]", "'[9]' is not a valid moving slot"),
        ("<B> :1@2 master - 0 0 0 connected 0-9", "slot 5 has two owners"),
        ("<B> :1@2 slave <B> 0 0 0 connected", "this node replicates itself"),
        ("<A> :1@2 master - 0 0 0 connected", "this node has two lines"),
        ("<B> :1@2 myself,master - 0 0 0 connected", "a second node has the flag 'myself'"),
        ("vars currentEpoch", "a variable has no value"),
        ("vars currentEpoch 1", "the variable lastVoteEpoch is missing"),
    ] {
        assert_eq!(
            rewrite(&format!("{me}\n\n{line}\n{vars}\n"), false),
            Err(format!("line 3: {cause}"))
        );
    }
    assert_eq!(rewrite(me, false).unwrap_err(), "line 1: the last line, 'vars', is missing");
    assert_eq!(rewrite(vars, false).unwrap_err(), "line 1: no node has the flag 'myself'");
}
