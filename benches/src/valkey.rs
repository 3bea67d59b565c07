//! Valkey's programs, unmodified.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, bail};

use crate::{Endpoint, Process};

/// A Valkey tree that is built with RDMA.
#[derive(Debug)]
pub struct Valkey {
    programs: PathBuf,
}

/// What `valkey-benchmark` reports for one of its tests.
#[derive(Debug, Clone, PartialEq)]
pub struct Summary {
    /// The test's name, such as `PING_INLINE` or `GET`.
    pub test: String,
    /// Requests per second.
    pub rate: f64,
    /// The median latency, in milliseconds.
    pub p50: f64,
    /// The 99th percentile of latency, in milliseconds.
    pub p99: f64,
}

impl Valkey {
    /// The tree that `RDMA_KV_VALKEY` names.
    pub fn from_env() -> Result<Self> {
        let tree = env::var_os("RDMA_KV_VALKEY")
            .context("RDMA_KV_VALKEY must name a built Valkey tree (scripts/valkey prints one)")?;
        Ok(Self { programs: PathBuf::from(tree).join("src") })
    }

    /// The folder of its source, with `runtest`.
    pub fn tree(&self) -> PathBuf {
        self.programs.join("..")
    }

    /// The path of `valkey-server`.
    pub fn server(&self) -> PathBuf {
        self.programs.join("valkey-server")
    }

    /// Runs `valkey-cli` with `input` on its standard input, and returns the replies' bare bytes.
    /// An error reply is an error.
    pub fn cli(&self, endpoint: Endpoint, args: &[&str], input: &[u8]) -> Result<Vec<u8>> {
        let mut command = self.client("valkey-cli", endpoint);
        Process::spawn(command.args(["-e", "--raw", "-D", ""]).args(args), input)?.output()
    }

    /// A number from the server's `INFO`.
    pub fn info(&self, endpoint: Endpoint, field: &str) -> Result<u64> {
        let info = String::from_utf8(self.cli(endpoint, &["INFO"], b"")?)?;
        let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        Ok(value.with_context(|| format!("INFO has no {field}"))?.parse()?)
    }

    /// Starts `valkey-benchmark`. `args` are separated by spaces.
    pub fn start_benchmark(&self, endpoint: Endpoint, args: &str) -> Result<Process> {
        let mut command = self.client("valkey-benchmark", endpoint);
        Process::spawn(command.arg("--csv").args(args.split_whitespace()), b"")
    }

    /// Runs `valkey-benchmark` to its end. An error reply is an error.
    pub fn benchmark(&self, endpoint: Endpoint, args: &str) -> Result<Vec<Summary>> {
        Summary::read(self.start_benchmark(endpoint, args)?)
    }

    /// Starts one of its client programs with no flags of our own. Each line can be read as soon as
    /// it is printed.
    pub fn start(
        &self,
        program: &str,
        endpoint: Endpoint,
        args: &[&str],
        input: &[u8],
    ) -> Result<Process> {
        let mut command = Command::new("stdbuf");
        command.arg("-oL").arg(self.programs.join(program)).args(endpoint.flags());
        Process::spawn(command.args(args), input)
    }

    fn client(&self, program: &str, endpoint: Endpoint) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command.args(endpoint.flags());
        command
    }
}

impl Summary {
    /// Waits for `valkey-benchmark --csv`, or `rdma-kv-bench --csv`, and reads its results.
    pub fn read(benchmark: Process) -> Result<Vec<Self>> {
        String::from_utf8(benchmark.output()?)?.lines().skip(1).map(Self::parse).collect()
    }

    fn parse(line: &str) -> Result<Self> {
        let fields: Vec<_> = line.split(',').map(|field| field.trim_matches('"')).collect();
        let [test, rate, _mean, _min, p50, _p95, p99, _max] = fields[..] else {
            bail!("valkey-benchmark printed {line:?}, which is no row of its CSV");
        };
        Ok(Self { test: test.into(), rate: rate.parse()?, p50: p50.parse()?, p99: p99.parse()? })
    }
}
