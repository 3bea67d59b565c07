//! The command line of a process that is a server, which may ask for something other than serving.

use std::io::{self, Write as _};
use std::{env, process};

use super::check::check;
use crate::config::{CommandLine, Config, ConfigError, Errand, help};

/// The exit status of a usage error, as with Valkey.
const USAGE_ERROR: i32 = 1;

impl Config {
    /// Reads this process's command line, for the `main` function of a server.
    ///
    /// Prints a message and **exits the process** on `--help`, `--version`, `--check` and an error.
    pub fn from_command_line() -> Self {
        fn or_exit<T>(outcome: Result<T, ConfigError>) -> T {
            outcome.unwrap_or_else(|error| {
                eprintln!("error: {error} (--help lists the settings)");
                process::exit(USAGE_ERROR)
            })
        }
        let line = or_exit(CommandLine::parse(env::args_os().skip(1)));
        let (answer, is_success) = match line.errand {
            None => return or_exit(line.load()),
            Some(Errand::Help) => (help(), true),
            Some(Errand::Version) => (format!("rdma-kv-server {}\n", crate::VERSION), true),
            Some(Errand::Check) => check(or_exit(line.load())),
        };
        // The reader may have gone, as `head` does.
        let _ = io::stdout().write_all(answer.as_bytes());
        process::exit(if is_success { 0 } else { USAGE_ERROR })
    }
}
