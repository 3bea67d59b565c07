//! Requests per second, their latency, and what each costs the server.

use anyhow::{Result, ensure};

use crate::loads::{self, Drivers, GET, Load, RDMA};
use crate::perftest;
use crate::report::Report;
use crate::rig::{Contender, Make, Rig};
use crate::table::{median, number, versus};

#[derive(Clone, Copy)]
pub(crate) struct Figures {
    pub(crate) report: Report,
    /// The server's, in microseconds for each request.
    pub(crate) cpu: f64,
}

pub(crate) fn targets(rig: &Rig) -> Result<()> {
    let columns = [
        "requests/s",
        "CPU µs/request",
        "p50 µs",
        "p99 µs",
        "p99.9 µs",
        "ceiling: requests/s, CPU µs",
    ];
    let mut table = rig.table("traffic", &columns);
    for load in rig.adapt(loads::TARGETS) {
        if !load.tests.iter().any(|test| rig.wants(&load.label(test))) {
            continue;
        }
        let [valkey, ours] = filled_pair(rig, &load)?;
        let ceiling = rig.start(Make::Ceiling, load.poll_mode)?;
        fill(rig, &ceiling, &Load { keys: 1, ..load })?;
        for test in load.tests.iter().filter(|test| rig.wants(&load.label(test))) {
            let rounds =
                rig.alternate([&valkey, &ours, &ceiling], |it| measure(rig, it, &load, test))?;
            let of_ceiling = |figure: fn(&Figures) -> f64| {
                number(median(rounds.iter().map(|it| figure(&it[2]))))
            };
            table.row(
                &load.label(test),
                [
                    versus(&rounds, |it| it.report.rate),
                    versus(&rounds, |it| it.cpu),
                    versus(&rounds, |it| it.report.p50),
                    versus(&rounds, |it| it.report.p99),
                    versus(&rounds, |it| it.report.p999),
                    format!("{}, {}", of_ceiling(|it| it.report.rate), of_ceiling(|it| it.cpu)),
                ],
            );
        }
    }
    Ok(())
}

pub(crate) fn growth(rig: &Rig) -> Result<()> {
    let mut table = rig.table("growth", &["requests/s", "CPU µs/request", "p99 µs"]);
    for load in rig.adapt(&loads::growth()).iter().filter(|load| rig.wants(&load.label("get"))) {
        let rounds =
            rig.alternate(filled_pair(rig, load)?.each_ref(), |it| measure(rig, it, load, "get"))?;
        let figures: [fn(&Figures) -> f64; 3] =
            [|it| it.report.rate, |it| it.cpu, |it| it.report.p99];
        table.row(&load.label("get"), figures.map(|figure| versus(&rounds, figure)));
    }
    Ok(())
}

/// One GET at a time, beside the fabric's own round trip.
pub(crate) fn latency(rig: &Rig) -> Result<()> {
    let one = Load {
        drivers: Drivers::Own,
        poll_mode: "busy",
        tests: GET,
        clients: 1,
        value_len: 64,
        requests: 5000,
        ..RDMA
    };
    let mut table =
        rig.table("busy mode", &["p50 µs: 2 × ib_send_lat → rdma-kv", "Valkey", "ceiling"]);
    for load in rig.adapt(&[one]).iter().filter(|load| rig.wants(&load.label("get"))) {
        let [valkey, ours] = filled_pair(rig, load)?;
        let ceiling = rig.start(Make::Ceiling, load.poll_mode)?;
        fill(rig, &ceiling, load)?;
        let rounds = rig.alternate([&valkey, &ours, &ceiling], |it| {
            let p50 = run(rig, it, load, "get", load.requests)?.p50;
            it.server.process().set_paused(true)?;
            Ok([
                if it.make == Make::Ours {
                    perftest::round_trip(rig, load.value_len)?
                } else {
                    0.0
                },
                p50,
            ])
        })?;
        let beside_bare = Vec::from_iter(rounds.iter().map(|round| round[1]));
        let of = |index: usize| number(median(rounds.iter().map(|round| round[index][1])));
        table.row(&load.label("get"), [versus(&beside_bare, |&it| it), of(0), of(2)]);
    }
    Ok(())
}

pub(crate) fn filled_pair(rig: &Rig, load: &Load) -> Result<[Contender; 2]> {
    let pair = rig.start_both(load.poll_mode)?;
    pair.iter().try_for_each(|it| fill(rig, it, load)).map(|()| pair)
}

/// Sets every key of `load`, so that no GET misses and no SET grows the table.
pub(crate) fn fill(rig: &Rig, Contender { make, server }: &Contender, load: &Load) -> Result<()> {
    let pipeline = load.keys.min(200).min(loads::MIB.div_ceil(load.value_len));
    let filler = Load { clients: 1, pipeline, ..*load };
    rig.valkey
        .benchmark(server.tcp(), &format!("{filler} --sequential -t set -n {}", load.keys))?;
    if *make != Make::Ceiling {
        let keys = String::from_utf8(rig.valkey.cli(server.tcp(), &["DBSIZE"], b"")?)?;
        ensure!(keys == load.keys.to_string(), "{keys} keys were set, not {}", load.keys);
    }
    Ok(())
}

/// `test` may be followed by flags.
pub(crate) fn run(
    rig: &Rig,
    contender: &Contender,
    load: &Load,
    test: &str,
    requests: u32,
) -> Result<Report> {
    let printed =
        rig.drive(contender, load, &format!("{load} -n {requests} -t {test}"))?.output()?;
    await_clients(rig, contender, 0)?;
    Report::parse(&String::from_utf8_lossy(&printed))
}

pub(crate) fn measure(
    rig: &Rig,
    contender: &Contender,
    load: &Load,
    test: &str,
) -> Result<Figures> {
    let timed = |requests| -> Result<_> {
        let before = contender.server.process().cpu_time()?;
        let report = run(rig, contender, load, test, requests)?;
        Ok((report, (contender.server.process().cpu_time()? - before).as_secs_f64()))
    };
    // Connecting costs much over RDMA. A run that does little else shows how much to take off.
    let (_, connecting) = timed(load.one_round())?;
    let (report, total) = timed(load.requests)?;
    Ok(Figures {
        report,
        cpu: 1e6 * (total - connecting) / f64::from(load.requests - load.one_round()),
    })
}

/// Waits until the server has `count` connections besides the one that asks, so that the cost of
/// one run's disconnections does not fall into the next.
pub(crate) fn await_clients(
    rig: &Rig,
    Contender { server, .. }: &Contender,
    count: u64,
) -> Result<()> {
    server.process().wait_for(&format!("{count} clients"), || {
        Ok((rig.valkey.info(server.tcp(), "connected_clients")? == count + 1).then_some(()))
    })
}
