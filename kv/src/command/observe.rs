//! What is kept of a command that has run: its counts, and if it is notable, its place in the logs.

use std::time::{Duration, SystemTime};

use super::{Args, Flag, Session, monitor, routing, secrets};
use crate::config::Log;
use crate::shared::LoggedCommand;

/// What a log keeps of a command.
const MAX_WORDS: usize = 32;
const MAX_WORD: usize = 128;

/// What one call has come to.
#[derive(Clone, Copy)]
pub(super) struct Cost {
    pub(super) elapsed: Duration,
    /// The bytes of its reply.
    pub(super) replied: usize,
    pub(super) has_failed: bool,
}

/// Counts a call, logs it, and shows it to monitors.
#[inline]
pub(super) fn record(args: Args<'_>, session: &mut Session, cost: Cost) {
    // Those that run other commands are shown before them.
    if session.rules.is_monitored && !args.command.has(Flag::SkipMonitor) {
        monitor::show(args, session);
    }
    account(args, session, cost);
}

/// Likewise, but monitors are not shown it.
#[inline]
pub(super) fn account(args: Args<'_>, session: &mut Session, cost: Cost) {
    /// More than the header and the line's end that come with an argument.
    const FRAMING: usize = 32;
    session.count(args.command, 1, cost.has_failed.into(), cost.elapsed);
    let notable = session.rules.notable;
    if cost.elapsed >= notable.time
        || cost.replied >= notable.reply
        || args.iter().map(|arg| arg.len() + FRAMING).sum::<usize>() >= notable.request
    {
        log(args, session, cost);
    }
}

/// Enters a call in each log whose threshold it reaches, and counts it for its slot.
#[cold]
pub(super) fn log(args: Args<'_>, session: &Session, cost: Cost) {
    let (server, config) = (&session.server, &session.rules.config);
    let event = if args.command.has(Flag::Fast) { "fast-command" } else { "command" };
    server.spikes.note(event, cost.elapsed, config);
    let measures = [
        (Log::Slow, cost.elapsed.as_micros() as u64),
        (Log::LargeRequest, encoded_len(args) as u64),
        (Log::LargeReply, cost.replied as u64),
    ];
    // A script's commands are part of what the script has cost.
    if let Some(node) = server.node.as_ref().filter(|_| config.cluster.counts_slots)
        && !session.flow.is_scripted
        && let Ok(Some(slot)) = routing::slot_of_request(args)
    {
        node.usage.add(slot, measures.map(|(_, measure)| measure));
    }
    for (log, measure) in measures.into_iter().filter(|_| !args.command.has(Flag::SkipLog)) {
        if config.log_threshold(log).is_some_and(|threshold| measure >= threshold) {
            let command = LoggedCommand {
                time: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
                measure,
                words: abridged(args),
                address: session.client().peer.address(),
                name: session.client().labels.lock().name.clone(),
            };
            server.command_logs[log as usize].lock().push(command, config.log_limits(log).len);
        }
    }
}

fn encoded_len(args: Args<'_>) -> usize {
    let header = |number: usize| "$0\r\n".len() + number.max(1).ilog10() as usize;
    header(args.len()) + args.iter().map(|arg| header(arg.len()) + arg.len() + 2).sum::<usize>()
}

fn abridged(args: Args<'_>) -> Vec<Vec<u8>> {
    let word = |(position, word): (usize, &[u8])| match word.len().checked_sub(MAX_WORD) {
        _ if position == MAX_WORDS - 1 && args.len() > MAX_WORDS => {
            format!("... ({} more arguments)", args.len() - position).into()
        }
        Some(more @ 1..) => {
            [&word[..MAX_WORD], format!("... ({more} more bytes)").as_bytes()].concat()
        }
        _ => word.into(),
    };
    secrets::redacted(args).enumerate().take(MAX_WORDS).map(word).collect()
}
