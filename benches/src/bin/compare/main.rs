//! Measures Valkey and our server side by side over one transport. `benches/compare` runs it.

mod loads;
mod measure;
mod memory;
mod sync;
mod table;

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::process::Command;
use std::ptr;

use anyhow::{Context, Result};
use clap::Parser;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use rdma_kv_benches::{Process, Server, Valkey};

use self::loads::{Drivers, IDLE_CLIENTS, LOADS, Load, Transport};
use self::table::Pair;

/// To the affinity calls, the calling thread.
const THIS_THREAD: Pid = Pid::from_raw(0);

/// Measures Valkey and rdma-kv side by side.
#[derive(Debug, Parser)]
struct Options {
    transport: Transport,
    /// The folder with rdma-kv-server and rdma-kv-bench
    #[arg(long)]
    programs: PathBuf,
    /// The address of this machine's RDMA device
    #[arg(long, env = "RDMA_KV_TEST_ADDR", required_if_eq("transport", "rdma"))]
    device: Option<IpAddr>,
    /// Runs of each server for each row
    #[arg(long, default_value = "5")]
    pairs: NonZeroU32,
    /// Keeps the rows whose label contains this text
    #[arg(long, default_value = "", allow_hyphen_values = true)]
    only: String,
    /// Our programs' poll mode, if not their default
    #[arg(long)]
    poll_mode: Option<String>,
    /// Divides the numbers of keys and requests, for a quick look
    #[arg(long, default_value = "1")]
    shrink: NonZeroU32,
}

struct Comparison {
    options: Options,
    valkey: Valkey,
    server_cpu: usize,
    client_cpu: usize,
}

fn main() -> Result<()> {
    let options = Options::parse();
    let allowed = sched_getaffinity(THIS_THREAD)?;
    let mut cpus = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true));
    let (server_cpu, client_cpu) =
        cpus.next().zip(cpus.next()).context("the server and the client need a CPU each")?;

    let comparison = Comparison { options, valkey: Valkey::from_env()?, server_cpu, client_cpu };
    comparison.describe()?;
    comparison.traffic()?;
    comparison.idle()?;
    comparison.memory()?;
    sched_setaffinity(THIS_THREAD, &allowed)?;
    comparison.syncs()
}

impl Comparison {
    fn describe(&self) -> Result<()> {
        let version = Process::spawn(Command::new(self.valkey.server()).arg("--version"), b"")?;
        let version = String::from_utf8(version.output()?)?;
        let version = version.split(' ').find_map(|word| word.strip_prefix("v="));
        println!(
            "Each cell is Valkey {} → rdma-kv (ratio): medians of {} pairs. Server on CPU {}, \
             client on CPU {}, poll mode {}.",
            version.context("valkey-server --version gave no version")?,
            self.options.pairs,
            self.server_cpu,
            self.client_cpu,
            self.options.poll_mode.as_deref().unwrap_or("default"),
        );
        Ok(())
    }

    fn traffic(&self) -> Result<()> {
        let mut heading = Some(table::heading(self.transport(), &measure::TRAFFIC));
        for load in LOADS.iter().filter(|load| load.transport == self.options.transport) {
            let load = load.shrunk(self.options.shrink.get());
            let rows = self.rows(&load);
            if rows.is_empty() {
                continue;
            }
            if let Some(heading) = heading.take() {
                println!("{heading}");
            }
            let servers = self.start_servers()?;
            servers.iter().try_for_each(|server| measure::fill(&self.valkey, server, &load))?;
            for (label, test) in rows {
                let measure = |server: &Server| {
                    let is_ours = ptr::eq(server, &servers[1]);
                    let start = |flags: &str| {
                        self.start_client(server, is_ours, &load, &format!("{flags} -t {test}"))
                    };
                    measure::traffic(&self.valkey, server, &load, start)
                };
                println!("{}", table::row(&label, &self.alternate(&servers, measure)?));
            }
        }
        Ok(())
    }

    fn idle(&self) -> Result<()> {
        let label = format!("idle, {IDLE_CLIENTS} connections");
        if label.contains(&self.options.only) && self.options.transport != Transport::Shm {
            println!("{}", table::heading(self.transport(), &measure::IDLE));
            let measure = |server: &_| measure::idle(&self.valkey, server);
            println!("{}", table::row(&label, &self.alternate(&self.start_servers()?, measure)?));
        }
        Ok(())
    }

    fn syncs(&self) -> Result<()> {
        let Options { transport, programs, device, pairs, only, shrink, .. } = &self.options;
        let (device, bytes) = match transport {
            Transport::Tcp => return Ok(()),
            Transport::Shm => (None, 1 << 30),
            Transport::Rdma => (*device, 32 << 20),
        };
        let (ours, bytes) = (&programs.join("rdma-kv-server"), bytes / u64::from(shrink.get()));
        sync::Syncs { valkey: &self.valkey, ours, device, bytes, pairs: pairs.get() }.print(only)
    }

    fn memory(&self) -> Result<()> {
        let wanted = |label: &str| {
            self.options.transport == Transport::Tcp && label.contains(&self.options.only)
        };
        for (index, (label, measure)) in memory::ROWS.iter().filter(|row| wanted(row.0)).enumerate()
        {
            if index == 0 {
                println!("{}", table::heading(self.transport(), &["resident"]));
            }
            let [valkey, ours] = self.start_servers()?.map(|server| measure(&self.valkey, &server));
            println!("{}", table::row(label, &[[[valkey?], [ours?]]]));
        }
        Ok(())
    }

    /// The label and test of each wanted row of `load`.
    fn rows(&self, load: &Load) -> Vec<(String, &'static str)> {
        let rows = load.tests.iter().map(|&test| (load.label(test), test));
        rows.filter(|(label, _)| label.contains(&self.options.only)).collect()
    }

    fn transport(&self) -> &'static str {
        match self.options.transport {
            Transport::Tcp => "TCP",
            Transport::Rdma => "RDMA",
            Transport::Shm => "Shared memory",
        }
    }

    /// Starts both on the server's CPU, and leaves this thread, so every client, on the other.
    fn start_servers(&self) -> Result<Pair<Server>> {
        let device = self.options.device.filter(|_| self.options.transport == Transport::Rdma);
        let mut ours = Command::new(self.options.programs.join("rdma-kv-server"));
        ours.args(["--io-threads", "1"]).args(Server::WITH_SHM);
        ours.args(self.options.poll_mode.iter().flat_map(|mode| ["--poll-mode", mode]));

        pin(self.server_cpu)?;
        let valkey = Server::start(&mut Command::new(self.valkey.server()), device)?;
        let ours = Server::start(&mut ours, device)?;
        pin(self.client_cpu)?;
        Ok([valkey, ours])
    }

    fn start_client(
        &self,
        server: &Server,
        is_ours: bool,
        load: &Load,
        flags: &str,
    ) -> Result<Process> {
        let endpoint = match (load.drivers, is_ours) {
            (Drivers::BesideUnix | Drivers::BesideTcp, true) => server.shm(),
            (Drivers::BesideUnix, false) => server.unix(),
            _ => server.endpoint(),
        };
        if !is_ours || load.drivers == Drivers::Stock {
            return self.valkey.start_benchmark(endpoint, flags);
        }
        let mut bench = Command::new(self.options.programs.join("rdma-kv-bench"));
        bench.args(self.options.poll_mode.iter().flat_map(|mode| ["--poll-mode", mode]));
        Process::spawn(bench.arg("--csv").args(endpoint.flags()).args(flags.split(' ')), b"")
    }

    /// Measures each in turn. They take turns to go first, so that drift favours neither.
    fn alternate<T>(
        &self,
        servers: &Pair<Server>,
        measure: impl Fn(&Server) -> Result<T>,
    ) -> Result<Vec<Pair<T>>> {
        // Stopped while it waits: a server that polls would take half of the other's CPU.
        let alone = |index: usize| servers[1 - index].process().paused(|| measure(&servers[index]));
        let pair = |round: u32| {
            let first = round as usize % 2;
            let mut pair = [alone(first)?, alone(1 - first)?];
            pair.rotate_left(first);
            Ok(pair)
        };
        (0..self.options.pairs.get()).map(pair).collect()
    }
}

/// Child processes inherit this.
fn pin(cpu: usize) -> Result<()> {
    let mut only = CpuSet::new();
    only.set(cpu)?;
    Ok(sched_setaffinity(THIS_THREAD, &only)?)
}
