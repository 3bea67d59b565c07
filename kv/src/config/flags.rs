//! The command line, in Valkey's style: `--name value`, or `--name value value` for a list.

use std::ffi::OsString;
use std::fmt::Write as _;
use std::io::{self, Write as _};
use std::{env, process};

use super::settings::{Setting, Takes};
use super::{Config, ConfigError};

/// The exit status of a usage error, as with Valkey.
const USAGE_ERROR: i32 = 1;

impl Config {
    /// Reads flags such as `--port 7000 --bind 127.0.0.1 ::1`, without the program's name.
    ///
    /// # Errors
    ///
    /// On the first flag that is unknown, or has a value that it does not take.
    pub fn from_args<I: IntoIterator<Item: Into<OsString>>>(args: I) -> Result<Self, ConfigError> {
        let text = |arg: I::Item| {
            let not_text = |arg| ConfigError(format!("the argument {arg:?} is not UTF-8"));
            arg.into().into_string().map_err(not_text)
        };
        let args = args.into_iter().map(text).collect::<Result<Vec<_>, _>>()?;
        let mut config = Self::default();
        for flag in args.chunk_by(|_, next| !next.starts_with("--")) {
            config.apply_flag(&flag[0], &flag[1..])?;
        }
        Ok(config)
    }

    /// Reads this process's flags, for the `main` function of a server.
    ///
    /// Prints a message and **exits the process** on `--help`, on `--version` and on an error.
    pub fn from_command_line() -> Self {
        let answer = env::args_os().skip(1).find_map(|arg| match arg.to_str()? {
            "--help" | "-h" => Some(help()),
            "--version" | "-v" => Some(format!("rdma-kv-server {}\n", crate::VERSION)),
            _ => None,
        });
        if let Some(answer) = answer {
            // The reader may have gone, as `head` does.
            let _ = io::stdout().write_all(answer.as_bytes());
            process::exit(0);
        }
        Self::from_args(env::args_os().skip(1)).unwrap_or_else(|error| {
            eprintln!("error: {error} (--help lists the settings)");
            process::exit(USAGE_ERROR)
        })
    }

    fn apply_flag(&mut self, flag: &str, rest: &[String]) -> Result<(), ConfigError> {
        let Some(flag) = flag.strip_prefix("--") else {
            let reason = "settings are given as --name value, and configuration files are not read";
            return Err(ConfigError(format!("unexpected argument {flag:?}: {reason}")));
        };
        let (name, attached) = flag.split_once('=').map_or((flag, None), |(n, v)| (n, Some(v)));
        let values: Vec<_> = attached.into_iter().chain(rest.iter().map(String::as_str)).collect();
        let setting = Setting::find(name.as_bytes()).ok_or_else(|| ConfigError::unknown(name))?;
        match (setting.takes, values.len()) {
            (takes, 0) => Err(ConfigError(format!("--{name} needs a value: {takes}"))),
            (Takes::One(_), count @ 2..) => {
                Err(ConfigError(format!("--{name} takes one value, but has {count}")))
            }
            _ => self.set(name, &values.join(" ")).map(drop),
        }
    }
}

fn help() -> String {
    let mut help = String::from(
        "A Valkey-compatible server for RDMA and TCP.\n\n\
         Usage: rdma-kv-server [--name value ...]\n\n",
    );
    for Setting { name, alias, takes, help: text, .. } in Setting::all() {
        let alias = alias.map(|alias| format!(" (also --{alias})")).unwrap_or_default();
        let _ = writeln!(help, "  --{name} {takes}{alias}\n        {text}");
    }
    help + "  -h, --help\n  -v, --version\n"
}
