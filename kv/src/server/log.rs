//! The log of a server that has its process to itself.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::prelude::*;

use crate::config::LogLevel;

/// The characters after which an entry is cut. The longest of ours names every ignored directive.
const MAX_ENTRY: usize = 8 << 10;

/// Logs to `path` or else to standard output. Returns false if the program has a subscriber already.
pub(crate) fn install(level: LogLevel, path: Option<PathBuf>) -> io::Result<bool> {
    level.apply();
    let sink = match path {
        Some(path) => Sink::File { file: open(&path)?, path },
        None => Sink::Stdout,
    };
    let layer = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_ansi(false)
        .log_internal_errors(false)
        .with_writer(Mutex::new(sink))
        .with_filter(dynamic_filter_fn(|event, _| *event.level() <= LogLevel::in_force()));
    Ok(tracing_subscriber::registry().with(layer).try_init().is_ok())
}

fn open(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot open the logfile {path:?}: {error}"))
    })
}

/// Each write is one entry, and becomes one line.
enum Sink {
    Stdout,
    File { file: File, path: PathBuf },
}

impl Write for Sink {
    fn write(&mut self, entry: &[u8]) -> io::Result<usize> {
        let line = one_line(entry);
        match self {
            Self::Stdout => io::stdout().write_all(line.as_bytes())?,
            Self::File { file, path } => {
                // The old file stays in use if there is no descriptor for a new one.
                if was_rotated(file, path)
                    && let Ok(new) = open(path)
                {
                    *file = new;
                }
                file.write_all(line.as_bytes())?;
            }
        }
        Ok(entry.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn was_rotated(file: &File, path: &Path) -> bool {
    let identity = |file: fs::Metadata| (file.dev(), file.ino());
    file.metadata().map(identity).ok() != fs::metadata(path).map(identity).ok()
}

/// Escapes whatever could start another line, or command a terminal.
fn one_line(entry: &[u8]) -> String {
    let entry = String::from_utf8_lossy(entry.strip_suffix(b"\n").unwrap_or(entry));
    let (mut line, mut chars) = (String::new(), entry.chars());
    for c in chars.by_ref().take(MAX_ENTRY) {
        if c.is_control() || matches!(c, '\u{2028}' | '\u{2029}') {
            line.extend(c.escape_default());
        } else {
            line.push(c);
        }
    }
    line + if chars.next().is_some() { "...\n" } else { "\n" }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_is_one_bounded_line() {
        assert_eq!(one_line("é\r\nb\x1b\u{2028}\n".as_bytes()), "é\\r\\nb\\u{1b}\\u{2028}\n");
        assert_eq!(one_line(&[b'x'; 2 * MAX_ENTRY]), "x".repeat(MAX_ENTRY) + "...\n");
    }
}
