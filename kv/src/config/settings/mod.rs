//! The table of settings.

mod access;
mod append;
mod clients;
mod cluster;
mod data;
mod diagnostics;
mod network;
mod process;
mod replication;
mod tls;

use std::fmt::{self, Display};

use super::Config;
use super::values::Reason;

pub(crate) struct Setting {
    pub(crate) name: &'static str,
    pub(crate) alias: Option<&'static str>,
    pub(super) takes: Takes,
    pub(super) help: &'static str,
    pub(crate) access: Access,
    pub(crate) get: fn(&Config) -> String,
    pub(crate) set: fn(&mut Config, &str) -> Result<(), Reason>,
}

/// What follows a flag, as `--help` shows it.
#[derive(Clone, Copy)]
pub(super) enum Takes {
    One(&'static str),
    List(&'static str),
}

impl Display for Takes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::One(value) => write!(f, "{value}"),
            Self::List(item) => write!(f, "{item} ..."),
        }
    }
}

/// Whether `CONFIG SET` may change a setting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Live,
    /// Live, once the listeners have moved to where it says.
    Rebind,
    Immutable,
    /// A client that could change it could have the server write files anywhere, so it is live only
    /// for those whom `enable-protected-configs` allows.
    Protected,
}

/// A new value for a setting.
pub(crate) struct Assignment {
    pub(crate) setting: &'static Setting,
    pub(crate) value: String,
}

/// The name of a setting that did not take a value, and why.
pub(crate) type Refused = (&'static str, Reason);

impl Setting {
    pub(crate) fn all() -> impl Iterator<Item = &'static Self> {
        [
            network::SETTINGS,
            tls::SETTINGS,
            clients::SETTINGS,
            access::SETTINGS,
            data::SETTINGS,
            append::SETTINGS,
            replication::SETTINGS,
            cluster::SETTINGS,
            diagnostics::SETTINGS,
            process::SETTINGS,
        ]
        .into_iter()
        .flatten()
    }

    pub(crate) fn find(name: &[u8]) -> Option<&'static Self> {
        Self::all().find(|it| it.names().any(|own| name.eq_ignore_ascii_case(own.as_bytes())))
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        [self.name].into_iter().chain(self.alias)
    }
}

/// Whether a setting's value must stay out of logs.
pub(crate) fn is_secret(name: &[u8]) -> bool {
    Setting::find(name).is_some_and(|setting| matches!(setting.takes, Takes::One("<password>")))
}

/// The row of a live setting that is one number in a field of [`Config`].
macro_rules! number {
    ($name:literal $(| $alias:literal)?, $($field:ident).+, $kind:ident($range:expr), $help:literal) => {
        Setting {
            name: $name,
            alias: [$(Some($alias),)? None][0],
            takes: Takes::One(concat!("<", stringify!($kind), ">")),
            help: $help,
            access: Access::Live,
            get: |config| config.$($field).+.to_string(),
            set: |config, text| values::$kind(text, $range).map(|number| config.$($field).+ = number),
        }
    };
}
use number;

/// Likewise for one that is on or off.
macro_rules! switch {
    ($name:literal $(| $alias:literal)?, $($field:ident).+, $help:literal) => {
        Setting {
            name: $name,
            alias: [$(Some($alias),)? None][0],
            takes: Takes::One("yes|no"),
            help: $help,
            access: Access::Live,
            get: |config| if config.$($field).+ { "yes" } else { "no" }.into(),
            set: |config, text| values::yes_or_no(text).map(|on| config.$($field).+ = on),
        }
    };
}
use switch;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_setting() {
        let manual = concat!(
            include_str!("../../../../docs/configuration.md"),
            include_str!("../../../../docs/access.md"),
            include_str!("../../../../docs/tls.md"),
            include_str!("../../../../docs/append-only.md"),
            include_str!("../../../../docs/cluster.md"),
        );
        for setting in Setting::all() {
            let live =
                if matches!(setting.access, Access::Live | Access::Rebind) { "yes" } else { "no" };
            let row = manual.lines().find(|row| row.starts_with(&format!("| `{}`", setting.name)));
            let row = row.unwrap_or_else(|| panic!("{} is missing", setting.name));
            assert!(row.contains(&format!("| {live} |")), "{row}");
        }
    }
}
