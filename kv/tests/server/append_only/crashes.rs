//! Killing a server, or cutting its power, at seeded moments while clients write and it rewrites.
//!
//! `RDMA_KV_CRASHES` sets how often. A seed fixes the moments, but not what is under way at them.

use std::time::Duration;
use std::{env, thread};

use fastrand::Rng;
use rustix::process::Signal;
use tempfile::TempDir;

use super::{Disk, FOLDER, copy_of_log, start_in};
use crate::client::Client;
use crate::process::Server;

const FLAGS: &str = "--appendfsync always --auto-aof-rewrite-min-size 64kb --poll-mode sleep";

/// Each writer has its own way to add 1 to its counter, whose number is the last word of the reply.
const WRITERS: [&[&str]; 4] = [
    &["INCR plain"],
    &["MULTI", "INCR twin", "SELECT 1", "SETRANGE large 70000 x", "SELECT 0", "INCR other", "EXEC"],
    &["INCR piped", "INCR piped", "INCR piped"],
    &["RPUSH queue x"],
];

/// A reader must not have seen what is then lost, and nor must a client that was blocked.
const WITNESSES: [&[&str]; 2] = [&["GET plain"], &["BLMOVE queue taken LEFT LEFT 0", "LLEN taken"]];

/// The last number that each client has been told.
type Told = [u64; 6];

fn number(reply: &str) -> u64 {
    reply.rsplit([' ', ':']).next().unwrap().trim_start_matches("$-1").parse().unwrap_or(0)
}

/// Sends `lines` until the server is gone, and gives the number in the last reply to the last.
fn repeat(mut client: Client, lines: &[&str]) -> u64 {
    let mut told = 0;
    loop {
        let Some(mut reply) = client.try_call(&lines.join("\r\n")) else { return told };
        for _ in 1..lines.len() {
            if client.is_closed() {
                return told;
            }
            reply = client.reply();
        }
        assert!(!reply.starts_with('-'), "{lines:?}: {reply}");
        told = number(&reply);
    }
}

fn work_until_killed(server: &Server, random: &mut Rng) -> Told {
    thread::scope(|scope| {
        let start = |lines| {
            let client = server.client();
            scope.spawn(move || repeat(client, lines))
        };
        let clients = Vec::from_iter(WRITERS.into_iter().chain(WITNESSES).map(start));
        let mut admin = server.client();
        thread::sleep(Duration::from_micros(random.u64(..20_000)));
        if random.u8(..4) > 0 {
            admin.write("BGREWRITEAOF\r\n");
        }
        thread::sleep(Duration::from_micros(random.u64(..12_000)));
        server.signal(Signal::KILL);
        Vec::from_iter(clients.into_iter().map(|it| it.join().unwrap())).try_into().unwrap()
    })
}

/// Checks that the server has all that clients were told, and gives what it has.
fn check(server: &Server, told: Told, seed: u64) -> Told {
    let reads = ["GET plain", "GET twin", "GET other", "GET piped", "LLEN queue", "LLEN taken"];
    let found = Vec::from_iter(server.client().pipeline(reads).iter().map(|it| number(it)));
    let [plain, twin, other, piped, queue, taken] = found[..] else { unreachable!() };
    assert_eq!(twin, other, "seed {seed}: half a transaction");
    let found = [plain, other, piped, queue + taken, plain, taken];
    let is_kept = found.iter().zip(told).all(|(found, told)| *found >= told);
    assert!(is_kept, "seed {seed}: it has {found:?}, but clients were told {told:?}");
    found
}

fn is_mid_rewrite(dir: &TempDir) -> bool {
    dir.path().join(FOLDER).read_dir().unwrap().count() > 3
}

/// `round` starts a server on a directory, has the closure work on it, and gives what is left.
fn crash(rounds: u64, round: impl Fn(TempDir, &mut Rng, &mut dyn FnMut(&Server)) -> TempDir) {
    let rounds = env::var("RDMA_KV_CRASHES").map_or(rounds, |text| text.parse().unwrap());
    let (mut dir, mut told, mut mid_rewrite) = (TempDir::new().unwrap(), Told::default(), 0);
    for seed in 0..rounds {
        dir = round(dir, &mut Rng::with_seed(!seed), &mut |server| {
            let before = check(server, told, seed);
            let now = work_until_killed(server, &mut Rng::with_seed(seed));
            told = std::array::from_fn(|n| now[n].max(before[n]));
        });
        mid_rewrite += u64::from(is_mid_rewrite(&dir));
    }
    let found = check(&start_in(dir, ""), told, rounds);
    println!(
        "{mid_rewrite} of {rounds} crashes were within a rewrite, and the counts are {found:?}"
    );
    assert!(mid_rewrite > 0 && found.iter().all(|&count| count > 0));
}

#[test]
fn no_kill_loses_an_acknowledged_write() {
    crash(200, |dir, _, work| {
        let mut server = start_in(dir, FLAGS);
        work(&server);
        server.wait();
        copy_of_log(&server)
    });
}

#[test]
fn no_power_cut_loses_an_acknowledged_write() {
    crash(100, |dir, random, work| {
        let disk = Disk::start_in(dir, FLAGS);
        work(&disk.server);
        disk.cut_power(Some(random))
    });
}
