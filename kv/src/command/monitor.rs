//! The line that `MONITOR` shows for a command.

use std::io::Write as _;
use std::time::SystemTime;

use rdma_kv_store::DbIndex;

use super::{Args, Flag, Session, secrets};
use crate::shared::Rulebook;

/// A line is cut about here, so that one large value does not overflow every monitor's output.
const MAX_LINE: usize = 1 << 20;

/// Shows monitors a command of the session's, or of its script's.
#[cold]
pub(super) fn show(args: Args<'_>, session: &Session) {
    let origin =
        if session.flow.is_scripted { "lua".into() } else { session.client().peer.origin() };
    show_from(&origin, args, session.db(), &session.server.rulebook);
}

/// An administrator's commands are never shown.
#[cold]
pub(super) fn show_from(origin: &str, args: Args<'_>, db: DbIndex, rulebook: &Rulebook) {
    if !args.command.has(Flag::Admin) {
        rulebook.monitors.show(line(origin, args, db));
    }
}

fn line(origin: &str, args: Args<'_>, db: DbIndex) -> Vec<u8> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let heading = format!("+{}.{:06} [{db} {origin}]", now.as_secs(), now.subsec_micros());
    let (mut line, mut omitted) = (heading.into_bytes(), 0);
    for word in secrets::redacted(args) {
        let room = MAX_LINE.saturating_sub(line.len());
        let (shown, rest) = word.split_at(word.len().min(room));
        if room > 0 {
            quote(shown, &mut line);
        }
        omitted += rest.len();
    }
    if omitted > 0 {
        let _ = write!(line, " \"... ({omitted} more bytes)\"");
    }
    line.extend_from_slice(b"\r\n");
    line
}

fn quote(word: &[u8], line: &mut Vec<u8>) {
    line.extend_from_slice(b" \"");
    for &byte in word {
        match byte {
            b'\'' => line.push(byte),
            0x07 => line.extend_from_slice(b"\\a"),
            0x08 => line.extend_from_slice(b"\\b"),
            _ => line.extend(byte.escape_ascii()),
        }
    }
    line.push(b'"');
}
