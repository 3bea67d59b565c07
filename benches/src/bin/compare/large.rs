//! Values of megabytes, beside the best that their transport can do.

use std::hint::black_box;
use std::time::Instant;

use anyhow::Result;

use crate::loads::{Drivers, Load, MIB, RDMA, SHM, TCP, Transport};
use crate::perftest;
use crate::rig::{Contender, Make, Rig};
use crate::table::versus;
use crate::traffic::{fill, filled_pair, run};

/// The same for every size, and larger than any cache.
const WORKING_SET: u32 = 256 * MIB;

pub(crate) fn print(rig: &Rig) -> Result<()> {
    match rig.options.transport {
        Transport::Tcp => by_size(rig),
        Transport::Shm => {
            let load =
                Load { value_len: 4 * MIB, keys: WORKING_SET / (4 * MIB), requests: 2000, ..SHM };
            direct(rig, "memcpy", load, |load, test| Ok(memcpy(load, test)))
        }
        Transport::Rdma => {
            let load = Load { clients: 1, value_len: 4 * MIB, requests: 40, ..RDMA };
            stock(rig, &rig.adapt(&[load])[0])?;
            direct(
                rig,
                "ib_read_bw or ib_write_bw",
                Load { drivers: Drivers::Own, poll_mode: "busy", ..load },
                |load, test| {
                    let program = if test == "set" { "ib_read_bw" } else { "ib_write_bw" };
                    perftest::bandwidth(rig, program, load.value_len, load.requests)
                },
            )
        }
    }
}

fn mib_per_second(rig: &Rig, contender: &Contender, load: &Load, test: &str) -> Result<f64> {
    Ok(run(rig, contender, load, test, load.requests)?.rate * f64::from(load.value_len)
        / f64::from(MIB))
}

fn stock(rig: &Rig, load: &Load) -> Result<()> {
    let (mut table, pair) = (rig.table("large values", &["MiB/s"]), filled_pair(rig, load)?);
    for test in load.tests.iter().filter(|test| rig.wants(&load.label(test))) {
        let rounds = rig.alternate(pair.each_ref(), |it| mib_per_second(rig, it, load, test))?;
        table.row(&load.label(test), [versus(&rounds, |&it| it)]);
    }
    Ok(())
}

fn direct(
    rig: &Rig,
    name: &str,
    load: Load,
    bare: impl Fn(&Load, &str) -> Result<f64>,
) -> Result<()> {
    let mut table = rig.table("direct transfer", &[&format!("MiB/s: {name} → rdma-kv")]);
    let (load, ours) = (rig.adapt(&[load])[0], rig.start(Make::Ours, load.poll_mode)?);
    fill(rig, &ours, &load)?;
    for test in ["set", "get"] {
        let label = format!("{} {load}", test.to_uppercase());
        if rig.wants(&label) {
            let rounds = rig.alternate([&ours], |it| {
                let rate = mib_per_second(rig, it, &load, &format!("{test} --direct"))?;
                it.server.process().set_paused(true)?;
                Ok([bare(&load, test)?, rate])
            })?;
            table.row(&label, [versus(rounds.as_flattened(), |&it| it)]);
        }
    }
    Ok(())
}

/// Between one place and as many others as there are keys, in MiB/s.
fn memcpy(load: &Load, test: &str) -> f64 {
    let mut one = vec![1u8; load.value_len as usize];
    let (mut many, mut random) =
        (vec![one.clone(); load.keys as usize], fastrand::Rng::with_seed(1));
    let started = Instant::now();
    for _ in 0..load.requests {
        let other = &mut many[random.usize(..load.keys as usize)];
        let (to, from) = if test == "set" { (other, &mut one) } else { (&mut one, other) };
        black_box(to).copy_from_slice(black_box(from));
    }
    f64::from(load.requests) * f64::from(load.value_len / MIB) / started.elapsed().as_secs_f64()
}

/// Our server and client, with each size beside 1 MiB.
fn by_size(rig: &Rig) -> Result<()> {
    let mut table = rig.table("large values", &["MiB/s: 1 MiB values → these"]);
    let loads = rig.adapt(&[1, 8, 32].map(|size| Load {
        drivers: Drivers::Own,
        clients: 4,
        value_len: size * MIB,
        keys: WORKING_SET / (size * MIB),
        requests: 4096 / size,
        ..TCP
    }));
    let start = |load: &Load| {
        let ours = rig.start(Make::Ours, load.poll_mode)?;
        fill(rig, &ours, load).map(|()| ours)
    };
    let base = start(&loads[0])?;
    for load in &loads[1..] {
        let other = start(load)?;
        for test in load.tests.iter().filter(|test| rig.wants(&load.label(test))) {
            let rounds = rig.alternate([&base, &other], |it| {
                mib_per_second(
                    rig,
                    it,
                    if std::ptr::eq(it, &base) { &loads[0] } else { load },
                    test,
                )
            })?;
            table.row(&load.label(test), [versus(&rounds, |&it| it)]);
        }
    }
    Ok(())
}
