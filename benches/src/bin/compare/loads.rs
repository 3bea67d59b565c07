//! What is measured. To add a load, add a row.

use std::fmt;

use clap::ValueEnum;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Transport {
    Tcp,
    Rdma,
}

/// One shape of `valkey-benchmark` traffic.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Load {
    pub(crate) transport: Transport,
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
    tests: &["set", "get"],
    clients: 30,
    pipeline: 1,
    value_len: 1024,
    keys: 1,
    requests: 150_000,
};
const RDMA: Load = Load { transport: Transport::Rdma, requests: 20_000, ..TCP };
const WITH_PING: &[&str] = &["ping_mbulk", "set", "get"];

pub(crate) const LOADS: &[Load] = &[
    Load { tests: WITH_PING, ..TCP },
    Load { clients: 50, pipeline: 32, value_len: 64, keys: 3_000_000, requests: 2_000_000, ..TCP },
    Load { clients: 650, value_len: 512, keys: 3_000_000, ..TCP },
    Load { tests: WITH_PING, ..RDMA },
];

/// Connections held open while idle CPU is measured.
pub(crate) const IDLE_CLIENTS: u64 = 100;

impl Load {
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
