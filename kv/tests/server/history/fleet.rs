//! A primary and its replicas, and the things that happen to them.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{mem, thread};

use fastrand::Rng;
use rustix::process::Signal;

use super::workload::{LONGEST_LIFETIME, Stage, TWINS};
use crate::append_only::{await_rewrite, copy_of_log, start_in};
use crate::client::Client;
use crate::data::contents;
use crate::process::{Server, assert_has, eventually};
use crate::replication::{PRIMARY, await_field, primary, replica};
use crate::snapshots::in_dir_of;

const FLAGS: &str =
    "--io-threads 2 --save 9000 1 --maxmemory-policy volatile-random --appendonly yes";

pub(super) struct Fleet {
    pub(super) primary: Server,
    heir: Server,
    valkey: Option<Server>,
    /// How our replica reaches its primary.
    transport: &'static str,
}

impl Fleet {
    pub(super) fn start(transport: &'static str, with_valkey: bool) -> Self {
        let primary = primary(transport, &format!("{FLAGS} --repl-transport {transport}"));
        let flags = format!("--replicaof 127.0.0.1 {} --repl-diskless-load swapdb", primary.port);
        let valkey = with_valkey.then(|| Server::valkey_with(&flags));
        Self { heir: replica(transport, &primary, FLAGS), primary, valkey, transport }
    }

    fn replicas(&self) -> impl Iterator<Item = &Server> {
        [&self.heir].into_iter().chain(&self.valkey)
    }

    /// Does one thing to it, and returns what that was.
    pub(super) fn disturb(&mut self, stage: &Stage, random: &mut Rng) -> &'static str {
        let (mut admin, millis) = (self.primary.client(), random.u64(20..120));
        match random.u8(..20) {
            0..5 => {
                admin.call(&format!(
                    "CLIENT PAUSE {millis} {}",
                    random.choice(["WRITE", "WRITE", "ALL"]).unwrap()
                ));
                thread::sleep(Duration::from_millis(millis));
                "a pause"
            }
            5 => {
                self.heir.client().call(&format!("CLIENT PAUSE {millis} WRITE"));
                "a pause of the replica"
            }
            6 | 7 => {
                admin.call(random.choice(["BGSAVE", "SAVE"]).unwrap());
                "a save"
            }
            8 => {
                admin.call("CLIENT KILL TYPE replica");
                "a broken link"
            }
            9 => {
                self.heir.stop(Signal::KILL);
                self.heir = replica(self.transport, &self.primary, FLAGS);
                "a new replica"
            }
            10 | 11 if self.transport == "tcp" => {
                self.replace_primary(stage, Self::hand_over);
                "FAILOVER"
            }
            10..14 => {
                self.replace_primary(stage, Self::fail_over);
                "a failover"
            }
            16 => {
                admin.call("BGREWRITEAOF");
                self.heir.client().call("BGREWRITEAOF");
                "a rewrite"
            }
            17 => {
                admin.pipeline(["CONFIG SET appendonly no", "CONFIG SET appendonly yes"]);
                "a new log"
            }
            18 | 19 => {
                self.replace_primary(stage, Self::crash);
                "a crash"
            }
            _ => {
                self.replace_primary(stage, Self::shut_down);
                "a shutdown"
            }
        }
    }

    /// Has keys with deadlines evicted for a moment.
    pub(super) fn squeeze(&self) {
        let mut admin = self.primary.client();
        let limit = admin.number("used_memory") - 100_000;
        admin.pipeline([&format!("CONFIG SET maxmemory {limit}"), "CONFIG SET maxmemory 0"]);
    }

    fn replace_primary(&mut self, stage: &Stage, how: fn(&mut Self)) {
        self.await_replicas();
        stage.reign.fetch_add(1, SeqCst);
        how(self);
        let follow = format!("REPLICAOF 127.0.0.1 {}", self.primary.port);
        self.valkey.iter().for_each(|valkey| assert_eq!(valkey.client().call(&follow), "+OK"));
        stage.port.store(self.primary.port, SeqCst);
        stage.reign.fetch_add(1, SeqCst);
    }

    /// As an operator does: pause, wait for the replica's offset, promote it.
    fn fail_over(&mut self) {
        let (mut old, mut new) = (self.primary.client(), self.heir.client());
        old.call("CLIENT PAUSE 600000 WRITE");
        let offset = old.number("master_repl_offset");
        eventually("the replica has it all", || new.number("slave_repl_offset") >= offset);
        new.call("REPLICAOF NO ONE");
        let host = match self.transport {
            "shm" => self.heir.dir.path().join("shm").display().to_string(),
            _ => "127.0.0.1".into(),
        };
        let lines = [&format!("REPLICAOF {host} {}", self.heir.port), "CLIENT UNPAUSE"];
        assert_eq!(old.pipeline(lines), ["+OK"; 2]);
        mem::swap(&mut self.primary, &mut self.heir);
    }

    fn hand_over(&mut self) {
        let line = format!("FAILOVER TO 127.0.0.1 {}", self.heir.port);
        assert_eq!(self.primary.client().call(&line), "+OK");
        await_field(&self.primary, "master_link_status", "up");
        mem::swap(&mut self.primary, &mut self.heir);
    }

    fn shut_down(&mut self) {
        assert!(self.primary.stop(Signal::TERM).success());
        // So that no key expires between the two readings.
        thread::sleep(2 * LONGEST_LIFETIME);
        assert_eq!(contents(&reloaded(&self.primary)), contents(&self.heir), "its last file");
        self.heir.client().call("REPLICAOF NO ONE");
        let new = replica(self.transport, &self.heir, FLAGS);
        self.primary = mem::replace(&mut self.heir, new);
    }

    /// The primary comes back from its log. Only with `always` can no read have been ahead of that.
    fn crash(&mut self) {
        let mut admin = self.primary.client();
        await_rewrite(&mut admin);
        admin.pipeline(["CONFIG SET appendfsync always", "BGREWRITEAOF"]);
        self.primary.stop(Signal::KILL);
        let flags = format!("{PRIMARY} {FLAGS} --repl-transport {}", self.transport);
        self.primary = start_in(copy_of_log(&self.primary), &flags);
        self.heir = replica(self.transport, &self.primary, FLAGS);
    }

    /// Until each has all that has been written so far, on a link that is up.
    fn await_replicas(&self) {
        let mut admin = self.primary.client();
        let mark = admin.call("INCR marks").replace(':', " ");
        for mut client in self.replicas().map(Server::client) {
            let is_level = |client: &mut Client| {
                client.call("GET marks").ends_with(&mark)
                    && client.info("master_link_status") == "up"
            };
            eventually("a replica has caught up", || is_level(&mut client));
        }
        let count = self.replicas().count();
        assert_eq!(admin.call(&format!("WAIT {count} 30000")), format!(":{count}"));
    }

    /// With no client at work, and no key about to expire.
    pub(super) fn assert_all_agree(&self) {
        let mut admin = self.primary.client();
        eventually("no save is under way", || admin.number("rdb_bgsave_in_progress") == 0);
        if self.primary.dir.path().join("dump.rdb").exists() {
            let earlier = reloaded(&self.primary);
            let twins = TWINS.map(|key| earlier.client().call(&format!("GET {key}")));
            assert_eq!(twins[0], twins[1], "a save has split a transaction");
        }
        self.await_replicas();
        // One that was due, as after a full sync, may have begun meanwhile.
        eventually("it has saved", || {
            let reply = admin.call("SAVE");
            assert!(reply == "+OK" || reply.ends_with("already in progress"), "{reply}");
            reply == "+OK"
        });
        let (expected, file) = (contents(&self.primary), reloaded(&self.primary));
        assert_has(&admin.call("WAITAOF 1 1 0"), "*2 :1 :1");
        let logs = [&self.primary, &self.heir].map(|server| {
            await_rewrite(&mut server.client());
            start_in(copy_of_log(server), "--io-threads 1")
        });
        let names = ["the file", "the log", "the replica's log", "our replica", "Valkey"];
        for (server, name) in [&file].into_iter().chain(&logs).chain(self.replicas()).zip(names) {
            let found = contents(server);
            let keys = expected.keys().chain(found.keys());
            let differing =
                Vec::from_iter(keys.filter(|key| expected.get(*key) != found.get(*key)));
            assert!(differing.is_empty(), "{name} differs from the primary in {differing:?}");
        }
    }
}

fn reloaded(server: &Server) -> Server {
    Server::start(&format!("--io-threads 1 {}", in_dir_of(server)))
}
