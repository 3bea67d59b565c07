//! What is measured. To add a load, add a row.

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
    /// Names for `-t`. Each is measured by itself, and gets a row in the results.
    pub(crate) tests: &'static [&'static str],
    pub(crate) clients: u32,
    pub(crate) pipeline: u32,
    pub(crate) value_len: u32,
    /// Keys to pick from at random. All are set before anything is measured.
    pub(crate) keys: u32,
    /// Requests in one run: enough for a few seconds.
    pub(crate) requests: u32,
}

const TCP: Load = Load {
    transport: Transport::Tcp,
    drivers: Drivers::Stock,
    tests: &["set", "get"],
    clients: 30,
    pipeline: 1,
    value_len: 1024,
    keys: 1,
    requests: 150_000,
};
const RDMA: Load = Load { transport: Transport::Rdma, requests: 20_000, ..TCP };
const SHM: Load = Load { transport: Transport::Shm, tests: &["get"], value_len: 64, ..TCP };
const WITH_PING: &[&str] = &["ping_mbulk", "set", "get"];

pub(crate) const LOADS: &[Load] = &[
    Load { tests: WITH_PING, ..TCP },
    Load { clients: 50, pipeline: 32, value_len: 64, keys: 3_000_000, requests: 2_000_000, ..TCP },
    Load { clients: 650, value_len: 512, keys: 3_000_000, ..TCP },
    Load { tests: WITH_PING, ..RDMA },
    Load { drivers: Drivers::Own, tests: WITH_PING, ..RDMA },
    Load { drivers: Drivers::BesideUnix, clients: 1, ..SHM },
    Load {
        drivers: Drivers::BesideTcp,
        clients: 50,
        pipeline: 32,
        keys: 3_000_000,
        requests: 4_000_000,
        ..SHM
    },
];

/// Connections held open while idle CPU is measured.
pub(crate) const IDLE_CLIENTS: u64 = 100;

impl Load {
    /// The name of its row for `test`.
    pub(crate) fn label(&self, test: &str) -> String {
        let note = match self.drivers {
            Drivers::Stock => "",
            Drivers::Own => ", own clients",
            Drivers::BesideUnix => ", Valkey on Unix",
            Drivers::BesideTcp => ", Valkey on TCP",
        };
        format!("{} {self}{note}", test.to_uppercase())
    }

    /// Requests that keep each client busy once.
    pub(crate) fn one_round(&self) -> u32 {
        self.clients * self.pipeline
    }

    /// The same traffic with fewer keys and requests.
    pub(crate) fn shrunk(self, factor: u32) -> Self {
        let requests = (self.requests / factor).max(10 * self.one_round());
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
