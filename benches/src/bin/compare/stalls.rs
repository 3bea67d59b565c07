//! The longest that a bystander waits while the server does something big.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;

use crate::loads::{Load, TCP, Transport};
use crate::rig::{Contender, Make, Rig};
use crate::table::versus;
use crate::traffic::fill;

const LABELS: [&str; 4] = ["Nothing", "Table growth", "BGSAVE", "Mass expiry"];

pub(crate) fn print(rig: &Rig) -> Result<()> {
    if !rig.is_on(Transport::Tcp) {
        return Ok(());
    }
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
    let until = |command, reply| {
        server.process().wait_for(reply, || Ok(server.ask(command)?.contains(reply).then_some(())))
    };
    let nothing = longest_wait(server.port(), || {
        thread::sleep(Duration::from_secs(1));
        Ok(())
    })?;
    let started = Instant::now();
    let growth = longest_wait(server.port(), || fill(rig, contender, load))?;
    let filling = started.elapsed();
    let saving = longest_wait(server.port(), || {
        server.ask("BGSAVE")?;
        until("INFO persistence", "rdb_bgsave_in_progress:0")
    })?;

    let deadline = (SystemTime::UNIX_EPOCH.elapsed()? + 2 * filling).as_millis();
    let keys = load.keys;
    rig.valkey.benchmark(
        server.tcp(),
        &format!(
            "-c 1 -P 200 --sequential -r {keys} -n {keys} PEXPIREAT key:__rand_int__ {deadline}"
        ),
    )?;
    let expiry = longest_wait(server.port(), || until("DBSIZE", ":0\r\n"))?;
    Ok([nothing, growth, saving, expiry])
}

/// For a GET, in milliseconds. One is sent each millisecond.
fn longest_wait(port: u16, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let (mut stream, done) =
        (TcpStream::connect((Ipv4Addr::LOCALHOST, port))?, AtomicBool::new(false));
    stream.set_read_timeout(Some(Duration::from_secs(60)))?;
    thread::scope(|scope| {
        let bystander = scope.spawn(|| {
            let mut longest = Duration::ZERO;
            while !done.load(Relaxed) {
                let sent = Instant::now();
                stream.write_all(b"GET missing\r\n")?;
                stream.read_exact(&mut [0; b"$-1\r\n".len()])?;
                longest = longest.max(sent.elapsed());
                thread::sleep(Duration::from_millis(1));
            }
            Ok(longest.as_secs_f64() * 1e3)
        });
        let outcome = work();
        done.store(true, Relaxed);
        outcome.and(bystander.join().expect("it does not panic"))
    })
}
