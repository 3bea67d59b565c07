//! Where the server listens, and on which cores.

use super::{Access, Setting, Takes};
use crate::config::MIN_RX_SIZE;
use crate::config::values::{self, BindAddress, MAX_CPUS};

pub(super) static SETTINGS: &[Setting] = &[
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
        name: "unixsocketperm",
        alias: None,
        takes: Takes::One("<mode>"),
        help: "That socket's permissions, in octal. Default: 0, which leaves them to the umask.",
        access: Access::Immutable,
        get: |config| format!("{:o}", config.unix_mode),
        set: |config, text| values::file_mode(text).map(|mode| config.unix_mode = mode),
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
        set: |config, text| {
            (config.rdma_port, config.rdma_is_automatic) =
                (Some(values::integer(text, 0..=65535)?), false);
            Ok(())
        },
    },
    Setting {
        name: "rdma-bind",
        alias: None,
        takes: Takes::List("<address>"),
        help: "The RDMA addresses. Default: all if rdma-port is set, and otherwise those of bind.",
        access: Access::Rebind,
        get: |config| values::join(&config.rdma_bind, " "),
        set: |config, text| {
            (config.rdma_bind, config.rdma_is_automatic) = (BindAddress::list(text)?, false);
            Ok(())
        },
    },
    Setting {
        name: "rdma-rx-size",
        alias: None,
        takes: Takes::One("<bytes>"),
        help: "Each RDMA connection's receive buffer, from 64kb to 16mb. Default: 0, which sizes itself.",
        access: Access::Immutable,
        get: |config| config.rdma_rx_size.unwrap_or(0).to_string(),
        set: |config, text| {
            let size = (text != "0").then(|| values::memory(text, MIN_RX_SIZE..=16 << 20));
            size.transpose().map(|size| config.rdma_rx_size = size)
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
        name: "rdma-traffic-class",
        alias: None,
        takes: Takes::One("<class>"),
        help: "The IP traffic class of new RoCE connections, or -1 for each client's own. Default: -1.",
        access: Access::Live,
        get: |config| config.traffic_class.map_or(-1, i64::from).to_string(),
        set: |config, text| values::traffic_class(text).map(|class| config.traffic_class = class),
    },
    Setting {
        name: "rdma-trust-clients",
        alias: None,
        takes: Takes::One("yes|no"),
        help: "On a card without memory windows, copy no large value, and do not keep clients apart. Default: no.",
        access: Access::Immutable,
        get: |config| if config.trusts_rdma_clients { "yes" } else { "no" }.into(),
        set: |config, text| values::yes_or_no(text).map(|on| config.trusts_rdma_clients = on),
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
];
