//! The table of settings.

use std::fmt::{self, Display};

use super::values::{self, BindAddress, MAX_CPUS, Reason};
use super::{Config, MIN_QUERY_BUFFER_LIMIT, MIN_RX_SIZE};
use crate::store::DATABASES;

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
    /// A client that could change it could have the server write files anywhere.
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
    pub(crate) fn find(name: &[u8]) -> Option<&'static Self> {
        SETTINGS.iter().find(|it| it.names().any(|own| name.eq_ignore_ascii_case(own.as_bytes())))
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        [self.name].into_iter().chain(self.alias)
    }
}

fn only(accepted: bool, reason: &str) -> Result<(), Reason> {
    if accepted { Ok(()) } else { Err(reason.into()) }
}

pub(crate) static SETTINGS: &[Setting] = &[
    Setting {
        name: "port",
        alias: None,
        takes: Takes::One("<port>"),
        help: "The TCP port, or 0 for no TCP. Default: 6379.",
        access: Access::Rebind,
        get: |config| config.port.to_string(),
        set: |config, text| values::integer(text, 0..=65535).map(|port| config.port = port),
    },
    Setting {
        name: "bind",
        alias: None,
        takes: Takes::List("<address>"),
        help: "The TCP addresses. A leading - skips one that is not available. Default: * -::*",
        access: Access::Rebind,
        get: |config| values::join(&config.bind, " "),
        set: |config, text| BindAddress::list(text).map(|list| config.bind = list),
    },
    Setting {
        name: "unixsocket",
        alias: None,
        takes: Takes::One("<path>"),
        help: "A Unix socket to listen on too. Default: none.",
        access: Access::Immutable,
        get: |config| config.unix_socket.iter().map(|path| path.display().to_string()).collect(),
        set: |config, text| {
            config.unix_socket = (!text.is_empty()).then(|| text.into());
            Ok(())
        },
    },
    Setting {
        name: "shmsocket",
        alias: None,
        takes: Takes::One("<path>"),
        help: "A socket through which local clients connect over shared memory. Default: none.",
        access: Access::Immutable,
        get: |config| config.shm_socket.iter().map(|path| path.display().to_string()).collect(),
        set: |config, text| {
            config.shm_socket = (!text.is_empty()).then(|| text.into());
            Ok(())
        },
    },
    Setting {
        name: "shmsocketperm",
        alias: None,
        takes: Takes::One("<mode>"),
        help: "That socket's permissions, in octal. Default: 600, for its owner alone.",
        access: Access::Immutable,
        get: |config| format!("{:o}", config.shm_mode),
        set: |config, text| values::file_mode(text).map(|mode| config.shm_mode = mode),
    },
    Setting {
        name: "rdma-port",
        alias: None,
        takes: Takes::One("<port>"),
        help: "The RDMA port, or 0 for no RDMA. Default: the TCP port, if there is an RDMA device.",
        access: Access::Rebind,
        get: |config| config.rdma_port.unwrap_or(config.port).to_string(),
        set: |config, text| values::integer(text, 0..=65535).map(|n| config.rdma_port = Some(n)),
    },
    Setting {
        name: "rdma-bind",
        alias: None,
        takes: Takes::List("<address>"),
        help: "The RDMA addresses. Default: all if rdma-port is set, and otherwise those of bind.",
        access: Access::Rebind,
        get: |config| values::join(&config.rdma_bind, " "),
        set: |config, text| BindAddress::list(text).map(|list| config.rdma_bind = list),
    },
    Setting {
        name: "rdma-rx-size",
        alias: None,
        takes: Takes::One("<bytes>"),
        help: "Each RDMA connection's receive buffer, from 64kb to 16mb. Default: 1mb.",
        access: Access::Immutable,
        get: |config| config.rdma_rx_size.to_string(),
        set: |config, text| {
            values::memory(text, MIN_RX_SIZE..=16 << 20).map(|size| config.rdma_rx_size = size)
        },
    },
    Setting {
        name: "rdma-completion-vector",
        alias: Some("rdma-comp-vector"),
        takes: Takes::One("<vector>"),
        help: "The completion vector of every core, or -1 to spread them. Default: -1.",
        access: Access::Immutable,
        get: |config| config.completion_vector.map_or(-1, i64::from).to_string(),
        set: |config, text| {
            let vector: i64 = values::integer(text, -1..=1024)?;
            config.completion_vector = vector.try_into().ok();
            Ok(())
        },
    },
    Setting {
        name: "io-threads",
        alias: None,
        takes: Takes::One("<count>"),
        help: "The number of cores that serve clients. Default: one for each available CPU.",
        access: Access::Immutable,
        get: |config| config.cores.iter().map(usize::to_string).collect(),
        set: |config, text| {
            values::integer(text, 1..=MAX_CPUS as i64).map(|cores| config.cores = Some(cores))
        },
    },
    Setting {
        name: "server-cpulist",
        alias: Some("server_cpulist"),
        takes: Takes::One("<cpus>"),
        help: "The CPUs to pin the cores to, such as 0,2 or 0-3 or 0-7:2. Default: all.",
        access: Access::Immutable,
        get: |config| values::join(&config.cpus, ","),
        set: |config, text| values::cpu_list(text).map(|cpus| config.cpus = cpus),
    },
    Setting {
        name: "poll-mode",
        alias: None,
        takes: Takes::One("adaptive|busy|sleep"),
        help: "Whether an idle core spins briefly, spins, or sleeps at once. Default: adaptive.",
        access: Access::Immutable,
        get: |config| config.poll_mode.to_string(),
        set: |config, text| values::poll_mode(text).map(|mode| config.poll_mode = mode),
    },
    Setting {
        name: "protected-mode",
        alias: None,
        takes: Takes::One("yes|no"),
        help: "Refuse clients from other hosts, over TCP and over RDMA. Default: yes.",
        access: Access::Live,
        get: |config| if config.protected_mode { "yes" } else { "no" }.into(),
        set: |config, text| values::yes_or_no(text).map(|on| config.protected_mode = on),
    },
    Setting {
        name: "maxclients",
        alias: None,
        takes: Takes::One("<count>"),
        help: "The most clients at once, over all transports. Default: 10000.",
        access: Access::Live,
        get: |config| config.max_clients.to_string(),
        set: |config, text| {
            values::integer(text, 1..=u32::MAX.into()).map(|count| config.max_clients = count)
        },
    },
    Setting {
        name: "client-query-buffer-limit",
        alias: None,
        takes: Takes::One("<bytes>"),
        help: "The most input that a client may have waiting, 1mb or more. Default: 1gb.",
        access: Access::Live,
        get: |config| config.query_buffer_limit.to_string(),
        set: |config, text| {
            values::memory(text, MIN_QUERY_BUFFER_LIMIT..=isize::MAX as usize)
                .map(|size| config.query_buffer_limit = size)
        },
    },
    Setting {
        name: "dir",
        alias: None,
        takes: Takes::One("<path>"),
        help: "The directory that a relative unixsocket is in. Default: the current one.",
        access: Access::Protected,
        get: |config| config.dir.display().to_string(),
        set: |config, text| {
            config.dir = text.into();
            Ok(())
        },
    },
    Setting {
        name: "save",
        alias: None,
        takes: Takes::List("\"\""),
        help: "Snapshot rules. There are no snapshots, so the only value is \"\".",
        access: Access::Live,
        get: |_| String::new(),
        set: |_, text| only(text.is_empty(), "snapshots are not supported: the only value is \"\""),
    },
    Setting {
        name: "appendonly",
        alias: None,
        takes: Takes::One("no"),
        help: "There is no append-only file, so the only value is no.",
        access: Access::Live,
        get: |_| "no".into(),
        set: |_, text| only(!values::yes_or_no(text)?, "the append-only file is not supported"),
    },
    Setting {
        name: "databases",
        alias: None,
        takes: Takes::One("16"),
        help: "The number of databases, which is always 16.",
        access: Access::Immutable,
        get: |_| DATABASES.to_string(),
        set: |_, text| only(text.parse() == Ok(DATABASES), "there are always 16 databases"),
    },
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_setting() {
        let manual = include_str!("../../../docs/configuration.md");
        for setting in SETTINGS {
            let live =
                if matches!(setting.access, Access::Live | Access::Rebind) { "yes" } else { "no" };
            let row = manual.lines().find(|row| row.starts_with(&format!("| `{}`", setting.name)));
            let row = row.unwrap_or_else(|| panic!("{} is missing", setting.name));
            assert!(row.contains(&format!("| {live} |")), "{row}");
        }
    }
}
