//! The command line, in Valkey's style: a file, then `--name value`, or `--name value value` for a list.

use std::ffi::OsString;
use std::fmt::Write as _;
use std::io;
use std::path::{self, Path, PathBuf};

use super::directive::Place;
use super::files::{Disk, read_bounded};
use super::load::Loader;
use super::settings::{Setting, is_secret};
use super::{Config, ConfigError};

impl Config {
    /// Reads a command line without the program's name, such as `valkey.conf --port 7000`.
    ///
    /// The file is optional, and `-` reads standard input. Flags override both.
    ///
    /// # Errors
    ///
    /// If a file cannot be read, or on a directive that is unknown, has a value that it does not
    /// take, or asks for a protection that this server does not give.
    pub fn from_args<I: IntoIterator<Item: Into<OsString>>>(args: I) -> Result<Self, ConfigError> {
        let line = CommandLine::parse(args.into_iter().map(Into::into))?;
        if line.errand.is_some() {
            return Err(ConfigError("--help, --version and --check are not settings".into()));
        }
        line.load()
    }
}

/// What the program is asked to do instead of serving.
#[derive(Clone, Copy)]
pub(crate) enum Errand {
    Help,
    Version,
    Check,
}

#[derive(Default)]
pub(crate) struct CommandLine {
    pub(crate) errand: Option<Errand>,
    file: Option<PathBuf>,
    reads_stdin: bool,
    /// Each name, with its values.
    flags: Vec<(String, Vec<String>)>,
}

impl CommandLine {
    /// No error quotes an argument, which may be a password.
    pub(crate) fn parse(args: impl Iterator<Item = OsString>) -> Result<Self, ConfigError> {
        let mut line = Self::default();
        for (arg, position) in args.zip(1..) {
            let has_flags = !line.flags.is_empty();
            let unfilled = line.flags.last().filter(|(_, values)| values.is_empty());
            let text = arg.to_str();
            let is_flag = text.is_some_and(|text| text.starts_with("--"));
            let is_value = unfilled.is_some_and(|(name, _)| !is_flag || is_secret(name.as_bytes()));
            match text {
                Some("--help" | "-h") if !is_value => line.errand = Some(Errand::Help),
                Some("--version" | "-v") if !is_value => line.errand = Some(Errand::Version),
                Some("--check") if !is_value => line.errand = line.errand.or(Some(Errand::Check)),
                Some("-") if !is_value => line.reads_stdin = true,
                Some(flag) if is_flag && !is_value => {
                    let mut parts = flag[2..].splitn(2, ['=', ' ']).map(String::from);
                    line.flags.push((parts.next().unwrap_or_default(), parts.collect()));
                }
                _ if !has_flags && line.file.is_none() => line.file = Some(arg.into()),
                _ => match (text, line.flags.last_mut()) {
                    (Some(value), Some((_, values))) => values.push(value.into()),
                    (None, _) => {
                        return Err(ConfigError(format!("argument {position} is not UTF-8")));
                    }
                    (_, None) => {
                        let reason = "give one file, and then settings as --name value";
                        return Err(ConfigError(format!(
                            "argument {position} is unexpected: {reason}"
                        )));
                    }
                },
            }
        }
        Ok(line)
    }

    pub(crate) fn load(self) -> Result<Config, ConfigError> {
        let mut loader = Loader::new(&Disk);
        if let Some(path) = self.file {
            loader.file(&path, Place::Flag)?;
            loader.draft.config.file = Some(path::absolute(&path).unwrap_or(path));
        }
        if self.reads_stdin {
            loader.text(Path::new("<stdin>"), read_bounded(io::stdin()), Place::Flag)?;
        }
        loader.draft.restart_rules();
        for (name, mut values) in self.flags {
            // As in Valkey, for shells and units that drop an empty argument.
            if values.is_empty() && name.eq_ignore_ascii_case("save") {
                values.push(String::new());
            }
            loader.directive(&name, &values, Place::Flag)?;
        }
        loader.finish()
    }
}

pub(crate) fn help() -> String {
    let mut help = String::from(
        "A Valkey-compatible server for RDMA and TCP.\n\n\
         Usage: rdma-kv-server [FILE] [-] [--name value ...]\n\n\
         FILE is a configuration file in Valkey's format, and - reads one from standard input.\n\
         Flags override both.\n\n  \
         --check\n        Report on the settings, devices and limits, and exit.\n  \
         -h, --help\n  -v, --version\n\nSettings:\n",
    );
    for Setting { name, alias, takes, help: text, .. } in Setting::all() {
        let alias = alias.map(|alias| format!(" (also --{alias})")).unwrap_or_default();
        let _ = writeln!(help, "  --{name} {takes}{alias}\n        {text}");
    }
    help + "  --user <name> <rule> ...\n        A user, with the rules of ACL SETUSER.\n  \
            --rename-command <command> <name>\n        Gives a command another name, or with \"\" none.\n"
}
