//! The longest that a bystander waits while the server does something big.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use rdma_kv_benches::Server;

use crate::loads::{Load, TCP, Transport};
use crate::rig::{Contender, Make, Rig};
use crate::table::versus;
use crate::traffic::fill;

const LABELS: [&str; 4] = ["Nothing", "Table growth", "BGSAVE", "Mass expiry"];

/// Readies a new server with so many keys or fields, and returns the longest wait during its step.
type Step = fn(&Rig, &Contender, u32) -> Result<f64>;

const STEPS: [(&str, u32, Step); 4] = [
    ("RENAME a hash of # fields, then HSET", 3_000_000, rename),
    ("HSET on that hash during BGSAVE", 3_000_000, write_during_save),
    ("SETBIT on a string of # bytes during BGSAVE", 256_000_000, patch_during_save),
    ("SETRANGE of 50 MiB, with # keys at maxmemory", 2_000_000, overdraw),
];

/// What the bystander sends each millisecond: one `GET`, or a pipeline of 200 `SET`s.
#[derive(Clone, Copy)]
enum Bystander {
    Get,
    Sets,
}

pub(crate) fn print(rig: &Rig) -> Result<()> {
    if !rig.is_on(Transport::Tcp) {
        return Ok(());
    }
    if rig.wants(&LABELS.join(" ")) {
        beside_get(rig)?;
    }
    let mut table = rig.table("stalls, beside pipelines of 200 SETs", &["longest wait, ms"]);
    for (label, size, step) in STEPS.into_iter().filter(|step| rig.wants(step.0)) {
        let size = size / rig.options.shrink.get();
        let fresh = |make| step(rig, &rig.start(make, "adaptive")?, size);
        let pair = |_| Ok([fresh(Make::Valkey)?, fresh(Make::Ours)?]);
        let rounds = (0..rig.options.pairs.get()).map(pair).collect::<Result<Vec<_>>>()?;
        table.row(&label.replace('#', &size.to_string()), [versus(&rounds, |&wait| wait)]);
    }
    Ok(())
}

fn fill_hash(rig: &Rig, server: &Server, fields: u32) -> Result<()> {
    let flags =
        format!("-c 1 -P 200 --sequential -r {fields} -n {fields} HSET big f:__rand_int__ v");
    rig.valkey.benchmark(server.tcp(), &flags)?;
    until(server, "HLEN big", &format!(":{fields}\r\n"))
}

fn rename(rig: &Rig, Contender { server, .. }: &Contender, fields: u32) -> Result<f64> {
    fill_hash(rig, server, fields)?;
    longest_wait(server, Bystander::Sets, || {
        server.ask("RENAME big moved\r\nHSET moved one more")?;
        thread::sleep(Duration::from_secs(1));
        Ok(())
    })
}

fn write_during_save(rig: &Rig, Contender { server, .. }: &Contender, fields: u32) -> Result<f64> {
    fill_hash(rig, server, fields)?;
    during_save(server, "HSET big one more")
}

fn patch_during_save(_: &Rig, Contender { server, .. }: &Contender, len: u32) -> Result<f64> {
    server.ask(&format!("SETRANGE big {} x", len - 1))?;
    during_save(server, "SETBIT big 0 1")
}

/// The save has begun before the bystander does, so Valkey's fork does not count.
fn during_save(server: &Server, write: &str) -> Result<f64> {
    server.ask("BGSAVE")?;
    longest_wait(server, Bystander::Sets, || {
        ensure!(
            server.ask(&format!("{write}\r\nINFO persistence"))?.contains("progress:1"),
            "it has saved"
        );
        until(server, "INFO persistence", "rdb_bgsave_in_progress:0")
    })
}

fn overdraw(rig: &Rig, contender: &Contender, keys: u32) -> Result<f64> {
    fill(rig, contender, &Load { value_len: 16, keys, ..TCP })?;
    let server = &contender.server;
    let used = || rig.valkey.info(server.tcp(), "used_memory");
    // So that the large value is the newest by either server's clock, and goes last.
    thread::sleep(Duration::from_secs(2));
    let limit = used()?;
    server.ask(&format!("CONFIG SET maxmemory-policy allkeys-lru maxmemory {limit}"))?;
    longest_wait(server, Bystander::Sets, || {
        server.ask(&format!("SETRANGE big {} x", (50 << 20) / rig.options.shrink.get()))?;
        server.process().wait_for("its limit", || Ok((used()? < limit + limit / 100).then_some(())))
    })
}

fn until(server: &Server, command: &str, reply: &str) -> Result<()> {
    server.process().wait_for(reply, || Ok(server.ask(command)?.contains(reply).then_some(())))
}

fn beside_get(rig: &Rig) -> Result<()> {
    let load = rig.adapt(&[Load { value_len: 64, keys: 3_000_000, ..TCP }])[0];
    // A new server each time, since a table that has grown stays so.
    let fresh = |make| measure(rig, &rig.start(make, "adaptive")?, &load);
    let pair = |_| Ok([fresh(Make::Valkey)?, fresh(Make::Ours)?]);
    let rounds = (0..rig.options.pairs.get()).map(pair).collect::<Result<Vec<_>>>()?;
    let mut table = rig.table(&format!("stalls, {} keys", load.keys), &["longest wait, ms"]);
    for (index, label) in LABELS.into_iter().enumerate() {
        table.row(label, [versus(&rounds, |waits| waits[index])]);
    }
    Ok(())
}

fn measure(rig: &Rig, contender: &Contender, load: &Load) -> Result<[f64; LABELS.len()]> {
    let server = &contender.server;
    let nothing = longest_wait(server, Bystander::Get, || {
        thread::sleep(Duration::from_secs(1));
        Ok(())
    })?;
    let started = Instant::now();
    let growth = longest_wait(server, Bystander::Get, || fill(rig, contender, load))?;
    let filling = started.elapsed();
    let saving = longest_wait(server, Bystander::Get, || {
        server.ask("BGSAVE")?;
        until(server, "INFO persistence", "rdb_bgsave_in_progress:0")
    })?;

    let deadline = (SystemTime::UNIX_EPOCH.elapsed()? + 2 * filling).as_millis();
    let keys = load.keys;
    rig.valkey.benchmark(
        server.tcp(),
        &format!(
            "-c 1 -P 200 --sequential -r {keys} -n {keys} PEXPIREAT key:__rand_int__ {deadline}"
        ),
    )?;
    let expiry = longest_wait(server, Bystander::Get, || until(server, "DBSIZE", ":0\r\n"))?;
    Ok([nothing, growth, saving, expiry])
}

/// In milliseconds.
fn longest_wait(
    server: &Server,
    bystander: Bystander,
    work: impl FnOnce() -> Result<()>,
) -> Result<f64> {
    let (mut stream, done) =
        (TcpStream::connect((Ipv4Addr::LOCALHOST, server.port()))?, AtomicBool::new(false));
    stream.set_read_timeout(Some(Duration::from_secs(60)))?;
    let (request, expected) = match bystander {
        Bystander::Get => ("GET missing\r\n".into(), "$-1\r\n".into()),
        Bystander::Sets => (
            String::from_iter((0..200).map(|n| format!("SET small{n} v\r\n"))),
            "+OK\r\n".repeat(200),
        ),
    };
    let mut reply = vec![0; expected.len()];
    thread::scope(|scope| {
        let bystander = scope.spawn(|| {
            let mut longest = Duration::ZERO;
            while !done.load(Relaxed) {
                let sent = Instant::now();
                stream.write_all(request.as_bytes())?;
                stream.read_exact(&mut reply)?;
                ensure!(reply == expected.as_bytes(), "it got {}", reply.escape_ascii());
                longest = longest.max(sent.elapsed());
                thread::sleep(Duration::from_millis(1));
            }
            Ok(longest.as_secs_f64() * 1e3)
        });
        // So that it is at work when the step begins.
        thread::sleep(Duration::from_millis(5));
        let outcome = work();
        done.store(true, Relaxed);
        outcome.and(bystander.join().expect("it does not panic"))
    })
}
