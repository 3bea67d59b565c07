//! The same commands to this server and to Valkey, which must reply alike.

mod bitmaps;
mod geo;
mod hash_expiry;
mod hashes;
mod hyperloglog;
mod keyspace;
mod lists;
mod replicas;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;

use crate::process::Server;

const FAMILIES: &[Family] = &[
    keyspace::FAMILY,
    strings::FAMILY,
    bitmaps::FAMILY,
    hashes::FAMILY,
    lists::FAMILY,
    sets::FAMILY,
    sorted_sets::FAMILY,
    sort::FAMILY,
    streams::FAMILY,
    hash_expiry::FAMILY,
    geo::FAMILY,
    hyperloglog::FAMILY,
];

struct Family {
    /// Command lines, in which a word in lower case stands for any of its `choices`. `key` is one of
    /// a few keys that all families share. A leading `~` means that the reply may come in any order.
    shapes: &'static [&'static str],
    choices: fn(&str) -> Option<&'static [&'static str]>,
}

impl Family {
    fn line(&self, random: &mut fastrand::Rng) -> String {
        let shape = self.shapes[random.usize(..self.shapes.len())];
        let word = |word| {
            let choices =
                if word == "key" { Some(&["a", "b", "c", "''"][..]) } else { (self.choices)(word) };
            choices.map_or(word, |choices| choices[random.usize(..choices.len())])
        };
        shape.split(' ').map(word).collect::<Vec<_>>().join(" ")
    }
}

/// Runs of one family build up its values. A stray command of another meets them as the wrong type.
#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_random_commands_get_valkeys_replies() {
    let servers = [Server::start(""), Server::valkey()];
    let mut clients = servers.each_ref().map(Server::client);
    let mut differences = Vec::new();
    // A position in `FAMILIES`, for whoever works on that family.
    let only = std::env::var("RDMA_KV_FAMILY").ok().map(|it| it.parse::<usize>().unwrap());
    for seed in (0..8 * FAMILIES.len()).filter(|seed| only.is_none_or(|it| it == seed / 8)) {
        let mut random = fastrand::Rng::with_seed(seed as u64);
        let (own, round) = (&FAMILIES[seed / 8], seed % 8);
        // Low limits, in half of the rounds, bring out the large forms of collections.
        let limit = if round < 4 { 128 } else { 2 };
        let limits =
            ["hash-max-listpack-entries", "set-max-listpack-entries", "set-max-intset-entries"];
        let limits =
            limits.into_iter().chain(["zset-max-listpack-entries", "list-max-listpack-size"]);
        let setup = ["RESET".into(), "FLUSHALL".into(), format!("HELLO {}", 2 + round % 2)];
        for line in setup.into_iter().chain(limits.map(|name| format!("CONFIG SET {name} {limit}")))
        {
            clients
                .iter_mut()
                .for_each(|client| assert!(!client.call(&line).starts_with('-'), "{line}"));
        }
        for step in 0..2500 {
            // The first family has MULTI, within which no reply could be compared in any order.
            let strays = seed >= 8 && random.u8(..20) == 0;
            let family = if strays { &FAMILIES[random.usize(1..FAMILIES.len())] } else { own };
            let line = family.line(&mut random);
            let [ours, theirs] = clients.each_mut().map(|client| match line.strip_prefix('~') {
                Some(line) => in_any_order(&client.call(line)),
                None => client.call(&line),
            });
            if ours != theirs {
                differences.push(format!(
                    "seed {seed}, step {step}: {line}\n  ours: {ours}\n  Valkey's: {theirs}"
                ));
                break;
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

fn in_any_order(reply: &str) -> String {
    let mut words: Vec<_> = reply.split(' ').collect();
    words.sort_unstable();
    words.join(" ")
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_commands_have_valkeys_arity_flags_and_keys() {
    let servers = [Server::start(""), Server::valkey()];
    let mut clients = servers.each_ref().map(Server::client);
    let names = clients[0].call("COMMAND LIST");
    let mut differences = Vec::new();
    let is_ours_alone =
        |name: &&str| ["getinto", "getintov", "mexists", "setfrom", "setfromv"].contains(name);
    for name in names.split(' ').skip(2).step_by(2).filter(|name| !is_ours_alone(name)) {
        let [ours, theirs] = clients.each_mut().map(|client| {
            let info = client.call(&format!("COMMAND INFO {name}"));
            // As far as the end of the ACL categories.
            let categories = info.find("+@").unwrap();
            info[..categories + info[categories..].find(" *").unwrap()].to_owned()
        });
        differences.extend((ours != theirs).then(|| format!("{ours}\n{theirs}\n")));
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}
