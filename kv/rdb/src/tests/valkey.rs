//! Valkey writes each encoding that it has for us to read, and reads ours.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use rdma_kv_benches::{Server, Valkey};
use rdma_kv_protocol::resp::encode_command;
use rdma_kv_store::collections::Limits;
use rdma_kv_store::{DbIndex, Entry, Kind};

use super::{read, samples};
use crate::format::code::*;
use crate::payload;
use crate::properties::{Contents, contents, write};

/// The usual forms, with each hint for eviction; then only large ones; then only compact ones.
const SETTINGS: [&str; 4] = [
    "--maxmemory-policy allkeys-lru --list-compress-depth 1",
    "--maxmemory-policy allkeys-lfu --rdbcompression no",
    "--hash-max-listpack-entries 0 --zset-max-listpack-entries 0 --set-max-intset-entries 0 \
     --list-max-listpack-size 1 --rdbchecksum no",
    "--hash-max-listpack-entries 9999 --zset-max-listpack-entries 9999 --list-max-listpack-size -5 \
     --hash-max-listpack-value 99999 --zset-max-listpack-value 99999",
];

struct Peer {
    valkey: Valkey,
    server: Server,
}

impl Peer {
    /// A server that has been given `entries` by ordinary commands.
    fn holding(entries: &[(DbIndex, Entry)], settings: &str) -> Result<Self> {
        let valkey = Valkey::from_env()?;
        let mut command = Command::new(valkey.server());
        command.args(["--enable-debug-command", "local"]).args(settings.split_whitespace());
        let peer = Self { server: Server::start(&mut command, None)?, valkey };
        peer.run_for_each(entries, |entry| {
            let Contents { key, kind, items, .. } = Contents::of(entry);
            let name = match kind {
                Kind::String => "SET",
                Kind::Hash => "HSET",
                Kind::List => "RPUSH",
                Kind::Set => "SADD",
                Kind::SortedSet => "ZADD",
                Kind::Stream => unreachable!("the samples have none"),
            };
            [vec![name.into(), key], items.concat()].concat()
        })?;
        let mut input = Vec::new();
        for (database, Contents { key, field_deadlines, .. }) in contents(entries) {
            encode_command(&mut input, &["SELECT", &database.to_string()]);
            for (field, at) in field_deadlines {
                let at = at.0.to_string();
                let words = [&b"HPEXPIREAT"[..], &key, at.as_bytes(), b"FIELDS", b"1", &field];
                encode_command(&mut input, &words);
            }
        }
        peer.valkey.cli(peer.server.tcp(), &["--pipe"], &input)?;
        Ok(peer)
    }

    /// Runs the command that makes each key, in its database, and gives the key its deadline.
    fn run_for_each(
        &self,
        entries: &[(DbIndex, Entry)],
        command: impl Fn(&Entry) -> Vec<Vec<u8>>,
    ) -> Result<()> {
        let mut input = Vec::new();
        for (database, entry) in entries {
            encode_command(&mut input, &["SELECT", &database.to_string()]);
            encode_command(&mut input, command(entry));
            if let Some(at) = entry.deadline().map(|at| at.0.to_string()) {
                encode_command(&mut input, &[b"PEXPIREAT", entry.key(), at.as_bytes()]);
            }
        }
        self.valkey.cli(self.server.tcp(), &["--pipe"], &input).map(drop)
    }

    fn call(&self, line: &str) -> Result<String> {
        let args = Vec::from_iter(line.split(' '));
        Ok(String::from_utf8(self.valkey.cli(self.server.tcp(), &args, b"")?)?)
    }

    fn dump(&self, database: DbIndex, key: &[u8]) -> Result<Vec<u8>> {
        self.valkey.cli(self.server.tcp(), &["-n", &database.to_string(), "-x", "DUMP"], key)
    }

    fn file(&self) -> Result<PathBuf> {
        Ok([self.call("CONFIG GET dir")?["dir".len()..].trim(), "dump.rdb"].iter().collect())
    }
}

fn sorted(entries: &[(DbIndex, Entry)]) -> Vec<(DbIndex, Contents)> {
    let mut all = contents(entries);
    all.sort_by(|a, b| a.1.key.cmp(&b.1.key));
    all
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_we_read_valkeys_files_and_payloads() -> Result<()> {
    let (entries, limits, mut codes) = (samples(), Limits::default(), BTreeSet::new());
    for settings in SETTINGS {
        let peer = Peer::holding(&entries, settings)?;
        peer.call("SAVE")?;
        assert!(sorted(&read(&fs::read(peer.file()?)?)?) == sorted(&entries), "{settings}");

        // Strings have the same encodings in a file, so the longest will do.
        let is_telling = |entry: &Entry| entry.text().map_or(true, |it| it.bytes.len() > 20_000);
        for (database, entry) in entries.iter().filter(|(_, entry)| is_telling(entry)) {
            let dumped = peer.dump(*database, entry.key())?;
            let restored = payload::decode(&dumped, entry.key(), entry.deadline(), &limits);
            assert!(Contents::of(&restored.unwrap()) == Contents::of(entry), "{settings}");
            codes.insert(dumped[0]);
        }
    }
    let compact = [INTSET, HASH_LISTPACK, SORTED_SET_LISTPACK, LIST_NODES, SET_LISTPACK];
    assert_eq!(
        codes,
        [STRING, SET, HASH, HASH_DEADLINES, SORTED_SET].into_iter().chain(compact).collect()
    );
    Ok(())
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_valkey_reads_our_files_and_payloads() -> Result<()> {
    let entries = samples();
    let peer = Peer::holding(&entries, "--sanitize-dump-payload yes")?;
    let digest = peer.call("DEBUG DIGEST")?;

    peer.call("FLUSHALL")?;
    assert_ne!(peer.call("DEBUG DIGEST")?, digest);
    peer.run_for_each(&entries, |entry| {
        vec!["RESTORE".into(), entry.key().into(), "0".into(), payload::encode(entry)]
    })?;
    assert_eq!(peer.call("DEBUG DIGEST")?, digest);

    for checksum in [true, false] {
        peer.call("FLUSHALL")?;
        fs::write(peer.file()?, write(&entries, checksum))?;
        peer.call("DEBUG RELOAD NOSAVE")?;
        assert_eq!(peer.call("DEBUG DIGEST")?, digest);
    }
    Ok(())
}
