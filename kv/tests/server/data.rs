//! Data of every type: making it, changing it, and comparing two servers' copies.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::client::Client;
use crate::process::{PATIENCE, Server};

/// Whether a server has streams, and all that came with them. The first release has not.
fn has_every_type(client: &mut Client) -> bool {
    client.call("COMMAND INFO xadd") != "*1 $-1"
}

/// Small and large values of each type, and `megabytes` of strings that each span several areas.
pub(crate) fn populate(server: &Server, megabytes: usize) {
    populate_classic(server, megabytes);
    let mut lines = vec!["XGROUP CREATE empty g $ MKSTREAM".into(), LIBRARY.into()];
    for count in [3, 700] {
        for n in 1..=count {
            lines.extend([
                format!("XADD stream{count} {}-{n} f{} {n} text 't {n}'", n / 3, n / 50),
                format!(
                    "HSETEX fields{count} PXAT {} FIELDS 1 f{n} {n}",
                    55_000_000_000_000_u64 + n
                ),
                format!("PFADD seen{count} a{n} b{n} c{n} d{n} e{n}"),
                format!("GEOADD map{count} {}.5 -{}.25 p{n}", n % 170, n % 80),
            ]);
        }
        lines.extend([
            format!("HSET fields{count} lasting v"),
            format!("XGROUP CREATE stream{count} g 0"),
            format!("XREADGROUP GROUP g ann COUNT {} STREAMS stream{count} >", count - 1),
            format!("XCLAIM stream{count} g bob 0 0-2"),
            format!("XGROUP CREATECONSUMER stream{count} g idle"),
            format!("XDEL stream{count} 0-1"),
        ]);
    }
    let replies = server.client().pipeline(&lines);
    lines.iter().zip(replies).for_each(|(line, it)| assert!(!it.starts_with('-'), "{line}: {it}"));
}

const LIBRARY: &str = if cfg!(feature = "lua") {
    r##"FUNCTION LOAD REPLACE "#!lua name=one\nredis.register_function('one', function() return 1 end)""##
} else {
    "PING"
};

/// Likewise, but only of the types that every release has.
pub(crate) fn populate_classic(server: &Server, megabytes: usize) {
    let items = |count, item: fn(u32) -> String| String::from_iter((0..count).map(item));
    let mut lines =
        vec!["SET int -12345".into(), "SET '' ''".into(), "SET brief v PXAT 55000000000000".into()];
    for count in [3, 700] {
        lines
            .push(format!("RPUSH list{count}{}", items(count, |n| format!(" e{n} {}", n * n * n))));
        lines.push(format!("HSET hash{count}{}", items(count, |n| format!(" f{n} -{n}1"))));
        lines.push(format!("SADD set{count}{}", items(count, |n| format!(" m{n}"))));
        lines.push(format!("SADD ints{count}{}", items(count, |n| format!(" {n}"))));
        lines
            .push(format!("ZADD zset{count} inf top{}", items(count, |n| format!(" {n}.25 m{n}"))));
    }
    lines.extend((0..megabytes).map(|n| format!("SETRANGE big{n} {} end{n}", (1 << 20) - 8)));
    lines.extend(["PEXPIREAT hash3 56000000000000", "SELECT 15", "SET last db"].map(String::from));
    let mut client = server.client();
    lines.iter().for_each(|line| assert!(!client.call(line).starts_with('-'), "{line}"));
}

/// A hash of each key's value and deadline, in a form that does not depend on the server's make.
pub(crate) fn contents(server: &Server) -> BTreeMap<String, u32> {
    let (mut client, mut all) = (server.client(), BTreeMap::new());
    let has_every_type = has_every_type(&mut client);
    let libraries = client.call("FUNCTION LIST WITHCODE");
    if has_every_type && libraries != "*0" {
        let sources = libraries.split("library_code ").skip(1).map(|it| it.split(" *8 ").next());
        let sum = sources.flatten().fold(0, |sum, it| sum ^ crc32fast::hash(it.as_bytes()));
        all.insert("functions".into(), sum);
    }
    for db in [0, 1, 15] {
        client.call(&format!("SELECT {db}"));
        for key in client.call("KEYS *").split(' ').skip(2).step_by(2) {
            let (read, words_per_item) = match &*client.call(&format!("TYPE '{key}'")) {
                "+string" => ("GET '$'", usize::MAX),
                "+list" => ("LRANGE '$' 0 -1", usize::MAX),
                "+zset" => ("ZRANGE '$' 0 -1 WITHSCORES", usize::MAX),
                "+stream" => ("XINFO STREAM '$' FULL COUNT 0", usize::MAX),
                "+hash" => ("HGETALL '$'", 4),
                _ => ("SMEMBERS '$'", 2),
            };
            let value = client.call(&read.replace('$', key));
            let value = if read.starts_with("XINFO") { without_layout(&value) } else { value };
            let mut words = Vec::from_iter(value.split(' ').skip(1).map(String::from));
            if read.ends_with("SCORES") {
                // Valkey does not always print a number with as few digits as it could.
                for item in words.chunks_mut(4) {
                    (item[2], item[3]) =
                        (String::new(), item[3].parse::<f64>().unwrap().to_string());
                }
            }
            if read.starts_with("HGETALL") && words.is_empty() {
                // Its fields have all expired, but have yet to be removed.
                continue;
            } else if read.starts_with("HGETALL") && has_every_type {
                let count = (words.len() / 4).to_string();
                let names = words.iter().skip(1).step_by(4).map(String::as_str);
                let request = ["HPEXPIRETIME", key, "FIELDS", &count].into_iter().chain(names);
                client.send(&Vec::from_iter(request.map(str::as_bytes)));
                let deadlines = client.reply();
                for (item, deadline) in words.chunks_mut(4).zip(deadlines.split(' ').skip(1)) {
                    item[2] += if deadline == ":-1" { "" } else { deadline };
                }
            }
            let mut items = Vec::from_iter(words.chunks(words_per_item).map(|item| item.join(" ")));
            items.sort();
            items.push(client.call(&format!("PEXPIRETIME '{key}'")));
            all.insert(format!("{db}:{key}"), crc32fast::hash(items.join("|").as_bytes()));
        }
    }
    all
}

/// What `XINFO` says of a stream, but for times and the layout of its nodes.
pub(crate) fn without_layout(full: &str) -> String {
    let words = Vec::from_iter(full.split(' '));
    let varies = |name: &str| name.starts_with("radix-tree") || name.ends_with("-time");
    let is_time = |word: &str| word.len() == 14 && word.starts_with(':');
    let kept = words.windows(2).filter(|pair| !varies(pair[0]) && !is_time(pair[1]));
    Vec::from_iter(kept.map(|pair| pair[1])).join(" ")
}

/// `$` is a small number. What is left to chance or to the clock must reach replicas as its effect.
const WRITES: &[&str] = &[
    "INCR n$",
    "SET s$ v$ EX 9000$",
    "APPEND s$ x",
    "GETEX s$ PX 9000000$",
    "EXPIRE n$ 8000$",
    "PERSIST n$",
    "SET gone$ v PX 1",
    "SETNX gone$ w\r\nPEXPIRE gone$ 1",
    "DEL s$",
    "RENAME n$ n$",
    "COPY hash3 h$ DB 1 REPLACE",
    "MSET a$ $ b$ $",
    "INCRBYFLOAT f$ 0.$",
    "HINCRBYFLOAT h$ f 1.$",
    "HSET hash700 f$ $",
    "SADD set$ $ m$ k$",
    "SPOP set$",
    "SPOP set700 2",
    "SINTERSTORE set$ set$ ints700",
    "RPUSH list$ $ $",
    "LMOVE list$ list$ LEFT RIGHT",
    "BLPOP list$ 0.001",
    "ZINCRBY zset$ $ m$",
    "ZPOPMIN zset$",
    "SETBIT big0 $ 1",
    "SELECT 0",
    "SELECT 1",
    "MULTI\r\nINCR x\r\nSELECT 1\r\nSPOP set$\r\nPUBLISH c m\r\nSELECT 0\r\nEXEC",
    "SET s$ v PXAT 1",
    "EVAL \"redis.call('SET', KEYS[1], redis.call('TIME')[2]) return redis.call('SPOP', KEYS[2])\" 2 t$ set$",
];

/// Likewise, for the types that the first release lacks.
const LATER_WRITES: &[&str] = &[
    "XADD stream$ MAXLEN ~ 1$ * f $",
    "XGROUP CREATE stream$ g 0 MKSTREAM",
    "XADD stream700 * f $",
    // Consumers that exist: Valkey does not tell its replicas of a new one that finds nothing to read.
    "XREADGROUP GROUP g ann COUNT 2 STREAMS stream700 >",
    "XAUTOCLAIM stream700 g bob 0 1$$ COUNT 3",
    "XACK stream700 g 1$-3$",
    "HEXPIRE fields700 9000$ FIELDS 1 f1$$",
    "HSETEX gone$ PX 1 FIELDS 1 f $",
    "PFADD seen$ $$$",
    "GEOADD map$ 1$ 5$ p$",
];

/// Two clients that write until this is dropped.
pub(crate) struct Writers(Arc<AtomicBool>, Vec<JoinHandle<()>>);

impl Writers {
    pub(crate) fn start(address: SocketAddr) -> Self {
        Self::of(address, [WRITES, LATER_WRITES].concat())
    }

    /// With only the commands that every release has.
    #[cfg(feature = "lua")]
    pub(crate) fn classic(address: SocketAddr) -> Self {
        Self::of(address, WRITES.into())
    }

    fn of(address: SocketAddr, writes: Vec<&'static str>) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let writer = |seed| {
            let (stop, mut client, mut random) =
                (stop.clone(), Client::tcp(address).unwrap(), fastrand::Rng::with_seed(seed));
            let writes = writes.clone();
            thread::spawn(move || {
                for _ in (0..100_000).take_while(|&round| round < 10 || !stop.load(Relaxed)) {
                    let shapes = Vec::from_iter(
                        (0..20).map(|_| format!("{}\r\n", random.choice(&writes).unwrap())),
                    );
                    let lines = String::from_iter(
                        shapes
                            .concat()
                            .chars()
                            .map(|it| if it == '$' { random.digit(10) } else { it }),
                    );
                    client.write(&lines);
                    lines.lines().for_each(|_| drop(client.reply()));
                    thread::sleep(Duration::from_millis(5));
                }
                // So that no key is about to expire when the servers are compared.
                for db in 0..2 {
                    client.call(&format!("SELECT {db}"));
                    client.call(&format!(
                        "DEL{}",
                        String::from_iter((0..10).map(|n| format!(" gone{n}")))
                    ));
                }
            })
        };
        Self(stop.clone(), vec![writer(1), writer(2)])
    }
}

impl Drop for Writers {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
        let failed = self.1.drain(..).any(|writer| writer.join().is_err());
        assert!(!failed || thread::panicking());
    }
}

/// Runs `command` with `count` of `item` in all, in each of which `#` is another number.
pub(crate) fn grow(client: &mut Client, command: &str, item: &str, count: u32) {
    for first in (0..count).step_by(2000) {
        let items = (first..count.min(first + 2000)).map(|n| item.replace('#', &n.to_string()));
        let line = format!("{command} {}", Vec::from_iter(items).join(" "));
        client.send(&Vec::from_iter(line.split(' ').map(str::as_bytes)));
        let reply = client.reply();
        assert!(!reply.starts_with('-'), "{reply}");
    }
}

/// Clients that each repeat some work until this is stopped, or the work gives `None`.
pub(crate) struct Crowd<T>(Arc<AtomicBool>, Vec<JoinHandle<Vec<T>>>);

impl<T: Send + 'static> Crowd<T> {
    /// `work` is given a number that no other call of it gets.
    pub(crate) fn start(
        server: &Server,
        clients: u64,
        work: impl Fn(&mut Client, u64) -> Option<T> + Clone + Send + 'static,
    ) -> Self {
        let (stop, started) = (Arc::new(AtomicBool::new(false)), Instant::now());
        let member = |number| {
            let (stop, work, mut client) = (stop.clone(), work.clone(), server.client());
            thread::spawn(move || {
                let rounds =
                    (0..).take_while(|_| !stop.load(Relaxed) && started.elapsed() < PATIENCE);
                rounds.map_while(|round| work(&mut client, round * clients + number)).collect()
            })
        };
        let threads = (0..clients).map(member).collect();
        Self(stop, threads)
    }

    /// Returns all that the work has given.
    pub(crate) fn stop(mut self) -> Vec<T> {
        self.0.store(true, Relaxed);
        self.1.drain(..).flat_map(|thread| thread.join().unwrap()).collect()
    }
}

impl<T> Drop for Crowd<T> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}
