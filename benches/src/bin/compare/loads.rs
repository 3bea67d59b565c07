//! The shapes of traffic. To add a load, add a row.

use std::fmt;

use clap::ValueEnum;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Transport {
    Tcp,
    Rdma,
    Shm,
}

/// Which clients drive the two servers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Drivers {
    /// `valkey-benchmark` drives both.
    Stock,
    /// Each server has its own tool, on the same transport.
    Own,
    /// As `Own`, but Valkey, which has no shared memory, is on a Unix socket.
    BesideUnix,
    /// Likewise on TCP.
    BesideTcp,
}

/// One shape of `valkey-benchmark` traffic.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Load {
    pub(crate) transport: Transport,
    pub(crate) drivers: Drivers,
    /// That of our programs. Only in `sleep` is their CPU time all work.
    pub(crate) poll_mode: &'static str,
    /// Names for `-t`. Each is measured by itself, and gets a row in the results.
    pub(crate) tests: &'static [&'static str],
    pub(crate) clients: u32,
    pub(crate) pipeline: u32,
    pub(crate) value_len: u32,
    /// Keys to pick from at random. All are set before anything is measured.
    pub(crate) keys: u32,
    /// Requests in one run: enough for a second or more.
    pub(crate) requests: u32,
}

pub(crate) const MIB: u32 = 1 << 20;

pub(crate) const TCP: Load = Load {
    transport: Transport::Tcp,
    drivers: Drivers::Stock,
    poll_mode: "sleep",
    tests: &["set", "get"],
    clients: 30,
    pipeline: 1,
    value_len: 1024,
    keys: 1,
    requests: 150_000,
};
pub(crate) const RDMA: Load = Load { transport: Transport::Rdma, requests: 15_000, ..TCP };
pub(crate) const PIPELINED: Load =
    Load { clients: 50, pipeline: 32, value_len: 64, keys: 3_000_000, requests: 2_000_000, ..TCP };
pub(crate) const SHM: Load = Load {
    transport: Transport::Shm,
    drivers: Drivers::BesideUnix,
    poll_mode: "adaptive",
    tests: GET,
    clients: 1,
    value_len: 64,
    ..TCP
};
pub(crate) const GET: &[&str] = &["get"];
const WITH_PING: &[&str] = &["ping_mbulk", "set", "get"];

pub(crate) const TARGETS: &[Load] = &[
    Load { tests: WITH_PING, ..TCP },
    PIPELINED,
    Load { clients: 650, value_len: 512, keys: 3_000_000, ..TCP },
    // Long enough that the stalls of connecting are under 1 % of the requests.
    Load { tests: WITH_PING, requests: 40_000, ..RDMA },
    Load { drivers: Drivers::Own, tests: WITH_PING, ..RDMA },
    SHM,
    Load {
        transport: Transport::Shm,
        drivers: Drivers::BesideTcp,
        poll_mode: "adaptive",
        tests: GET,
        requests: 4_000_000,
        ..PIPELINED
    },
];

/// One thing grows at a time: the keys, the connections, the values.
pub(crate) fn growth() -> Vec<Load> {
    let base = Load { tests: GET, value_len: 16, requests: 100_000, ..TCP };
    let keys =
        [3_000_000, 30_000_000].map(|keys| Load { keys, tests: GET, value_len: 16, ..PIPELINED });
    let clients = [10, 100, 1000, 10_000].map(|clients| Load { clients, ..base });
    let sizes = [16, 1 << 10, 64 << 10, MIB, 32 * MIB].map(|value_len| Load {
        clients: 4,
        value_len,
        requests: (1024 * MIB / value_len).min(base.requests),
        ..base
    });
    [&keys[..], &clients, &sizes].concat()
}

impl Load {
    /// The name of its row for `test`.
    pub(crate) fn label(&self, test: &str) -> String {
        let note = match self.drivers {
            Drivers::Stock => "",
            Drivers::Own => ", own clients",
            Drivers::BesideUnix => ", Valkey on Unix",
            Drivers::BesideTcp => ", Valkey on TCP",
        };
        format!("{} {self}{note}", test.trim_end_matches("_mbulk").to_uppercase())
    }

    /// Requests that keep each client busy once.
    pub(crate) fn one_round(&self) -> u32 {
        self.clients * self.pipeline
    }

    /// The same traffic with fewer keys and requests.
    pub(crate) fn shrunk(self, factor: u32) -> Self {
        let requests = (self.requests / factor).max(4 * self.one_round());
        Self { keys: self.keys.div_ceil(factor), requests, ..self }
    }
}

/// As arguments of `valkey-benchmark`.
impl fmt::Display for Load {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "-c {}", self.clients)?;
        if self.pipeline > 1 {
            write!(f, " -P {}", self.pipeline)?;
        }
        write!(f, " -d {}", self.value_len)?;
        if self.keys > 1 {
            write!(f, " -r {}", self.keys)?;
        }
        Ok(())
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Tcp => "TCP",
            Self::Rdma => "RDMA",
            Self::Shm => "shm",
        })
    }
}
