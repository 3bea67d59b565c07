//! `LATENCY`.

use std::collections::BTreeMap;
use std::fmt::Write as _;

use super::introspection::help;
use crate::buffer::Reply;
use crate::command::Flag::{Admin, Loading, NoScript, Stale};
use crate::command::{
    Args, Command, Error, Family, Result, Row, Run, Session, SessionHandler, rows,
};
use crate::shared::Series;

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "server", category: None, commands: &[
    Command::new("latency", -2, &[], Run::Container).summary("Reports on what has taken long.").subcommands(&[
        row("latency|latest", 2, latest).summary("Gives the last and the longest spike of each event."),
        row("latency|history", 3, history).summary("Gives an event's last 160 spikes."),
        row("latency|graph", 3, graph).summary("Draws them."),
        row("latency|doctor", 2, doctor).summary("Sums up the spikes in words, with advice."),
        row("latency|reset", -2, reset).summary("Forgets the spikes of some events, or of all."),
        row("latency|histogram", -2, histogram).summary("Tells how long the calls of some commands, or of all, took."),
        help("latency|help"),
    ]),
]};

const fn row(name: &'static str, arity: i8, handler: SessionHandler) -> Command {
    Command::new(name, arity, &[Admin, NoScript, Loading, Stale], Run::Session(handler))
}

fn series(session: &Session, event: &[u8]) -> Option<Series> {
    session.server.spikes.lock().get(str::from_utf8(event).ok()?).cloned()
}

fn latest(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let spikes = session.server.spikes.lock();
    reply.array(spikes.len());
    for (event, Series { samples, longest, sum, count }) in &*spikes {
        let (time, millis) = samples.back().copied().unwrap_or_default();
        reply.array(6);
        reply.text(event);
        [time, millis, *longest, *sum, *count]
            .map(u64::cast_signed)
            .into_iter()
            .for_each(|it| reply.integer(it));
    }
    Ok(())
}

fn history(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let samples = series(session, &args[2]).unwrap_or_default().samples;
    reply.array(samples.len());
    for (time, millis) in samples {
        reply.array(2);
        reply.integer(time.cast_signed());
        reply.integer(millis.cast_signed());
    }
    Ok(())
}

fn graph(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    const HEIGHT: u64 = 4;
    let missing = || Error::quoting("ERR No samples available for event '", &args[2], "'");
    let Series { samples, longest, .. } = series(session, &args[2]).ok_or_else(missing)?;
    let spikes = || samples.iter().map(|&(_, millis)| millis);
    let (high, low) = (spikes().max().unwrap_or(0), spikes().min().unwrap_or(0));
    let event = args[2].escape_ascii();
    let mut text = format!("{event} - high {high} ms, low {low} ms (all time high {longest} ms)\n");
    for level in (0..HEIGHT).rev() {
        text.extend(spikes().map(|millis| if millis * HEIGHT > level * high { '#' } else { ' ' }));
        text.push('\n');
    }
    let seconds = samples[samples.len() - 1].0.saturating_sub(samples[0].0);
    let _ = writeln!(text, "One column for each spike, oldest first, over {seconds} s.");
    reply.verbatim(*b"txt", text.as_bytes());
    Ok(())
}

fn doctor(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let mut text = String::new();
    for (&event, Series { longest, sum, count, .. }) in &*session.server.spikes.lock() {
        let advice = match event {
            "command" => "SLOWLOG GET shows which commands these were.",
            "fast-command" => {
                "These commands are quick, so the server may have been short of CPU time."
            }
            "expire-cycle" => "Many keys expired at once. Spread their lifetimes.",
            _ => "Eviction had much to catch up on. Raise maxmemory, or write smaller values.",
        };
        let mean = sum / count;
        let _ = writeln!(
            text,
            "{event}: {count} spikes, of {mean} ms on average and {longest} ms at most. {advice}"
        );
    }
    if text.is_empty() {
        text = match session.rules.config.spike_millis {
            0 => "Nothing is being recorded. Use CONFIG SET latency-monitor-threshold <milliseconds>.\n".into(),
            millis => format!("Nothing has taken {millis} ms or more.\n"),
        };
    }
    reply.verbatim(*b"txt", text.as_bytes());
    Ok(())
}

fn reset(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let spikes = &mut *session.server.spikes.lock();
    let before = spikes.len();
    spikes.retain(|event, _| {
        args.len() > 2 && !args.rest(2).any(|it| it.eq_ignore_ascii_case(event.as_bytes()))
    });
    reply.count(before - spikes.len());
    Ok(())
}

fn histogram(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    args.require_short()?;
    let is_named = |row: &&Row| {
        let names = [row.name, row.name.split('|').next().unwrap_or_default()];
        args.len() == 2
            || args
                .rest(2)
                .any(|it| names.iter().any(|name| it.eq_ignore_ascii_case(name.as_bytes())))
    };
    let all = rows().iter().filter(is_named).map(|row| (row, session.traffic().latencies(row.id)));
    let called = Vec::from_iter(all.filter(|(_, latencies)| latencies.calls() > 0));
    reply.map(called.len());
    for (row, latencies) in called {
        // Of the counts that come under one power of two, the last stays.
        let bound = |nanos: u128| nanos.div_ceil(1000).next_power_of_two() as i64;
        let buckets = BTreeMap::from_iter(
            latencies.cumulative().map(|(time, calls)| (bound(time.as_nanos()), calls)),
        );
        reply.field(row.name).map(2);
        reply.field("calls").integer(latencies.calls().cast_signed());
        reply.field("histogram_usec").map(buckets.len());
        for (micros, calls) in buckets {
            reply.integer(micros);
            reply.integer(calls.cast_signed());
        }
    }
    Ok(())
}
