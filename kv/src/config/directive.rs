//! What each directive does, whether it comes from a file or from a flag.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::Path;

use super::foreign::{self, Hazard};
use super::settings::{Setting, Takes, is_secret};
use super::users::Roll;
use super::values::Reason;
use super::{Config, ConfigError};

/// Repeated `save` lines are joined, which must not take quadratic time.
const MAX_SAVE_LEN: usize = 4096;

/// The settings that turn TLS or cluster mode on.
const SWITCHES: [&str; 4] = ["tls-port", "tls-replication", "tls-cluster", "cluster-enabled"];

/// The most `rename-command` lines, which is several for each command. They are searched in turn.
const MAX_RENAMES: usize = 1024;

/// A `rename-command` line. The names are in lower case, and have yet to be looked up.
#[derive(Clone)]
pub(crate) struct Rename {
    pub(crate) from: String,
    /// Empty to remove the command.
    pub(crate) to: String,
    /// What an error about it starts with.
    pub(crate) place: String,
}

/// A new name is often meant as a secret.
impl fmt::Debug for Rename {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rename").field("place", &self.place).finish_non_exhaustive()
    }
}

/// Where a directive was given.
#[derive(Clone, Copy)]
pub(super) enum Place<'a> {
    Line(&'a Path, usize),
    Flag,
}

impl Place<'_> {
    pub(super) fn error(self, reason: impl fmt::Display) -> ConfigError {
        ConfigError(match self {
            Self::Line(path, number) => format!("{}:{number}: {reason}", one_line(path)),
            Self::Flag => reason.to_string(),
        })
    }

    /// What an error about a directive starts with, if it is found later.
    fn heading(self, name: &str) -> String {
        self.error(format_args!("{}{name}", self.dashes())).0
    }

    /// What precedes a directive's name.
    fn dashes(self) -> &'static str {
        if matches!(self, Self::Flag) { "--" } else { "" }
    }
}

pub(super) fn one_line(path: &Path) -> String {
    path.to_string_lossy().replace(char::is_control, "?")
}

/// A `user` line.
struct Declaration {
    /// What an error about it starts with.
    heading: String,
    words: Vec<Vec<u8>>,
    is_flag: bool,
}

/// A configuration in the making.
#[derive(Default)]
pub(super) struct Draft {
    pub(super) config: Config,
    /// The `save` rules so far.
    rules: String,
    /// Later settings bear on what they mean.
    users: Vec<Declaration>,
    without_effect: BTreeSet<&'static str>,
    /// Each stands unless a later directive of that name withdraws it.
    objections: BTreeMap<&'static str, ConfigError>,
    /// These count only if TLS, or cluster mode, ends up on. An earlier release took any value
    /// while that was off.
    dormant_mistakes: Vec<(&'static str, ConfigError)>,
}

impl Draft {
    /// Has the next `save` replace the rules so far, and not add to them.
    pub(super) fn restart_rules(&mut self) {
        self.rules.clear();
    }

    /// Takes any directive but `include`.
    pub(super) fn apply(
        &mut self,
        name: &str,
        values: &[String],
        place: Place<'_>,
    ) -> Result<(), ConfigError> {
        let lower_case = name.to_ascii_lowercase();
        if let Some(setting) = Setting::find(name.as_bytes()) {
            let is_dormant = ["tls-", "cluster-"].iter().any(|it| setting.name.starts_with(it))
                && !SWITCHES.contains(&setting.name)
                && !values.is_empty();
            match self.set(setting, values, place).map_err(|reason| place.error(reason)) {
                Err(error) if is_dormant => self.dormant_mistakes.push((setting.name, error)),
                outcome => outcome?,
            }
        } else if lower_case == "loadmodule" {
            self.load_module(values, place).map_err(|reason| place.error(reason))?;
        } else if lower_case == "user" {
            // A shell's quotes may have made one value of them all.
            let words = match values {
                [all] => all.split_ascii_whitespace().map(Vec::from).collect(),
                _ => values.iter().map(|word| word.as_bytes().into()).collect(),
            };
            self.declare(words, place);
        } else if lower_case == "rename-command" {
            self.rename(values, place).map_err(|reason| place.error(reason))?;
        } else if let Some(Hazard { names, off, reason }) = Hazard::find(&lower_case) {
            let is_off = off.is_some_and(|off| {
                !values.is_empty() && values.join(" ").eq_ignore_ascii_case(off)
            });
            let remedy = match off {
                Some("") => "set it to \"\"".into(),
                Some(off) => format!("set it to {off}"),
                None => "remove it".into(),
            };
            let error =
                format!("{}{lower_case}: {reason} (to start without, {remedy})", place.dashes());
            self.object(names[0], (!is_off).then(|| place.error(error)));
        } else if let Some(name) = foreign::without_effect().find(|&it| it == lower_case) {
            if values.is_empty() {
                return Err(place.error(format_args!("{}{name} needs a value", place.dashes())));
            }
            self.without_effect.insert(name);
        } else {
            return Err(place.error(unknown(name, place)));
        }
        Ok(())
    }

    /// Takes the words after `user`. Any error in them is an objection.
    pub(super) fn declare(&mut self, words: Vec<Vec<u8>>, place: Place<'_>) {
        let is_flag = matches!(place, Place::Flag);
        // As for any setting. `CONFIG REWRITE` may have copied this very flag into the file.
        if is_flag {
            self.users.retain(|it| it.is_flag || it.words.first() != words.first());
        }
        // Valkey leaves this line in any file that it rewrites, and an earlier release took it twice.
        let is_stock = words.first().is_some_and(|name| name == b"default")
            && words.last().is_some_and(|rule| rule == b"+@all");
        self.users.retain(|it| !(is_stock && it.words == words));
        self.users.push(Declaration { heading: place.heading("user"), words, is_flag });
    }

    pub(super) fn has_dormant_mistakes(&self) -> bool {
        !self.dormant_mistakes.is_empty()
    }

    /// The configuration, and the first objection to it.
    pub(super) fn finish(mut self) -> (Config, Option<ConfigError>) {
        self.make_users();
        for (name, mistake) in self.dormant_mistakes {
            let Config { tls, cluster, .. } = &self.config;
            if name.starts_with("tls-") && tls.is_on()
                || name.starts_with("cluster-") && cluster.is_on
            {
                self.objections.entry(name).or_insert(mistake);
            }
            self.without_effect.insert(name);
        }
        self.config.without_effect = self.without_effect.into_iter().collect();
        (self.config, self.objections.into_values().next())
    }

    fn make_users(&mut self) {
        let mut roll = Roll::default();
        for Declaration { heading, words, .. } in &self.users {
            let outcome = match self.config.acl_file {
                Some(_) => Err("users are either in the aclfile or in user lines, not both".into()),
                None => roll.declare(words, self.config.dialect(None)),
            };
            if let Err(reason) = outcome {
                self.objections
                    .entry("user")
                    .or_insert(ConfigError(format!("{heading}: {reason}")));
            }
        }
        self.config.adopt(roll.users);
    }

    fn rename(&mut self, values: &[String], place: Place<'_>) -> Result<(), Reason> {
        let [from, to] = values else {
            return Err("rename-command takes a command, and its new name or \"\"".into());
        };
        if self.config.renames.len() == MAX_RENAMES {
            return Err("there are more than 1,024 rename-command lines".into());
        }
        let [from, to] = [from, to].map(|name| name.to_ascii_lowercase());
        self.config.renames.push(Rename { from, to, place: place.heading("rename-command") });
        Ok(())
    }

    fn object(&mut self, name: &'static str, objection: Option<ConfigError>) {
        match objection {
            Some(objection) => self.objections.insert(name, objection),
            None => self.objections.remove(name),
        };
    }

    fn set(
        &mut self,
        setting: &Setting,
        values: &[String],
        place: Place<'_>,
    ) -> Result<(), Reason> {
        let (name, dashes) = (setting.name, place.dashes());
        let has_comment = values.iter().skip(1).any(|value| value.starts_with('#'));
        let hint = if has_comment { " (a comment needs a line of its own)" } else { "" };
        let mut text = match (setting.takes, values.len()) {
            (takes, 0) => return Err(format!("{dashes}{name} needs a value: {takes}")),
            (Takes::One(_), count @ 2..) => {
                return Err(format!("{dashes}{name} takes one value, but has {count}{hint}"));
            }
            _ => values.join(" "),
        };
        if name == "save" {
            if !text.is_empty() && !self.rules.is_empty() {
                text = format!("{} {text}", self.rules);
            }
            if text.len() > MAX_SAVE_LEN {
                return Err("the save rules are longer than 4 KiB".into());
            }
            self.rules.clone_from(&text);
        }
        if setting.help.starts_with("Has no effect") {
            self.without_effect.insert(name);
        }
        match place {
            Place::Flag => self.config.set(name, &text).map(drop).map_err(|error| error.0),
            // Lines that ran together could put a password in any value.
            Place::Line(..) => (setting.set)(&mut self.config, &text)
                .map_err(|reason| format!("invalid value for {name}: {reason}{hint}")),
        }
    }

    /// Reads the arguments of Valkey's RDMA module as the settings that they stand for.
    fn load_module(&mut self, values: &[String], place: Place<'_>) -> Result<(), Reason> {
        let (path, arguments) = values.split_first().ok_or("loadmodule needs a path")?;
        if Path::new(path).file_name().is_none_or(|name| name != "valkey-rdma.so") {
            return Err("loadmodule: the only module that is supported is valkey-rdma.so".into());
        }
        let mut addresses = Vec::new();
        for argument in arguments {
            let (key, value) = argument.split_once('=').unwrap_or_default();
            let name = match key.to_ascii_lowercase().as_str() {
                "bind" => "rdma-bind",
                "port" => "rdma-port",
                "rx-size" => "rdma-rx-size",
                "comp-vector" => "rdma-completion-vector",
                _ => {
                    return Err(
                        "valkey-rdma.so takes bind=, port=, rx-size= and comp-vector=".into()
                    );
                }
            };
            let setting = Setting::find(name.as_bytes()).expect("it is in the table");
            if name == "rdma-bind" {
                addresses.push(value.into());
                self.set(setting, &addresses, place)?;
            } else {
                self.set(setting, &[value.into()], place)?;
            }
        }
        Ok(())
    }
}

/// A stray word in a file may be a password, so it is quoted only if it is nearly a directive.
fn unknown(word: &str, place: Place<'_>) -> Reason {
    let is_in_names = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    let name = word.split(|c| !is_in_names(c)).next().unwrap_or_default();
    let lower_case = name.to_ascii_lowercase();
    let known = || {
        let settings = Setting::all().flat_map(Setting::names);
        settings.chain(["include", "loadmodule", "rename-command", "user"]).chain(foreign::names())
    };
    let is_secret = |name: &str| {
        is_secret(name.as_bytes()) || name.ends_with("auth") || name.ends_with("-pass")
    };
    let is_joined =
        |known: &&str| lower_case == *known || (lower_case.starts_with(known) && is_secret(known));
    if let Some(known) = known().find(is_joined) {
        return format!("a space must separate {known} from its value");
    }
    let distances = known()
        .filter(|known| known.len().abs_diff(name.len()) <= 3)
        .map(|known| (strsim::osa_distance(known, &lower_case), known));
    let nearest = distances.min_by_key(|&(distance, _)| distance);
    match (nearest.filter(|&(distance, known)| distance <= (known.len() / 4).clamp(1, 3)), place) {
        (Some((_, known)), _) => format!("unknown setting {name:?}: did you mean {known}?"),
        (None, Place::Flag) => format!("unknown setting {name:?}"),
        (None, Place::Line(..)) => {
            "unknown setting (a line is a name and its values, or a # comment)".into()
        }
    }
}
