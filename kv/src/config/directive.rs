//! What each directive does, whether it comes from a file or from a flag.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::Path;

use super::foreign::{self, Hazard};
use super::settings::{Setting, Takes, is_secret};
use super::values::Reason;
use super::{Config, ConfigError};

/// Repeated `save` lines are joined, which must not take quadratic time.
const MAX_SAVE_LEN: usize = 4096;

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

    /// What precedes a directive's name.
    fn dashes(self) -> &'static str {
        if matches!(self, Self::Flag) { "--" } else { "" }
    }
}

pub(super) fn one_line(path: &Path) -> String {
    path.to_string_lossy().replace(char::is_control, "?")
}

/// A configuration in the making.
#[derive(Default)]
pub(super) struct Draft {
    pub(super) config: Config,
    /// The `save` rules so far.
    rules: String,
    without_effect: BTreeSet<&'static str>,
    /// Each stands unless a later directive of that name withdraws it.
    objections: BTreeMap<&'static str, ConfigError>,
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
            let outcome = self.set(setting, values, place).map_err(|reason| place.error(reason));
            // So that `--appendonly no` can start a server on a file that says otherwise.
            if setting.name != "appendonly" {
                return outcome;
            }
            self.object(setting.name, outcome.err());
        } else if lower_case == "loadmodule" {
            self.load_module(values, place).map_err(|reason| place.error(reason))?;
        } else if lower_case == "user" && foreign::is_unrestricted_user(values) {
            self.without_effect.insert("user");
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

    /// The configuration, and the first objection to it.
    pub(super) fn finish(mut self) -> (Config, Option<ConfigError>) {
        self.config.without_effect = self.without_effect.into_iter().collect();
        (self.config, self.objections.into_values().next())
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
        settings.chain(["include", "loadmodule"]).chain(foreign::names())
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
