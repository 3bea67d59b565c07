//! The log, the process's files and the metrics.

use std::path::PathBuf;

use super::{Access, Setting, Takes};
use crate::config::values::{self, BindAddress};

fn show(path: Option<&PathBuf>) -> String {
    path.map(|path| path.display().to_string()).unwrap_or_default()
}

pub(super) static SETTINGS: &[Setting] = &[
    Setting {
        name: "loglevel",
        alias: None,
        takes: Takes::One("debug|verbose|notice|warning|nothing"),
        help: "How much is logged. Default: notice.",
        access: Access::Live,
        get: |config| config.log_level.name().into(),
        set: |config, text| text.parse().map(|level| config.log_level = level),
    },
    Setting {
        name: "logfile",
        alias: None,
        takes: Takes::One("<path>"),
        help: "The file that the log is appended to. Default: standard output.",
        access: Access::Immutable,
        get: |config| show(config.log_file.as_ref()),
        set: |config, text| {
            config.log_file = (!text.is_empty()).then(|| text.into());
            Ok(())
        },
    },
    Setting {
        name: "pidfile",
        alias: None,
        takes: Takes::One("<path>"),
        help: "A file that holds the process's id while it runs. Default: none.",
        access: Access::Immutable,
        get: |config| show(config.pid_file.as_ref()),
        set: |config, text| {
            config.pid_file = (!text.is_empty()).then(|| text.into());
            Ok(())
        },
    },
    Setting {
        name: "metrics-port",
        alias: None,
        takes: Takes::One("<port>"),
        help: "The port on which Prometheus can read /metrics, with no password. Default: 0, none.",
        access: Access::Rebind,
        get: |config| config.metrics_port.to_string(),
        set: |config, text| values::integer(text, 0..=65535).map(|port| config.metrics_port = port),
    },
    Setting {
        name: "metrics-bind",
        alias: None,
        takes: Takes::List("<address>"),
        help: "Its addresses. Default: 127.0.0.1.",
        access: Access::Rebind,
        get: |config| values::join(&config.metrics_bind, " "),
        set: |config, text| BindAddress::list(text).map(|list| config.metrics_bind = list),
    },
];
