//! Starting servers and clients, each on its CPU, and letting the servers take turns.

use std::net::IpAddr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use rdma_kv_benches::{Process, Server, Valkey};

use crate::Options;
use crate::loads::{Drivers, Load, Transport};
use crate::table::Table;

/// To the affinity calls, the calling thread.
const THIS_THREAD: Pid = Pid::from_raw(0);

pub(crate) struct Rig {
    pub(crate) options: Options,
    pub(crate) valkey: Valkey,
    server_cpu: usize,
    client_cpu: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Make {
    Valkey,
    Ours,
    /// Our transports, with no work behind them.
    Ceiling,
}

pub(crate) struct Contender {
    pub(crate) make: Make,
    pub(crate) server: Server,
}

impl Rig {
    pub(crate) fn new(options: Options) -> Result<Self> {
        ensure!(
            options.clients_on.is_none() || options.transport == Transport::Rdma,
            "--clients-on is for rdma"
        );
        let allowed = sched_getaffinity(THIS_THREAD)?;
        let mut cpus = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true));
        let (server_cpu, client_cpu) =
            cpus.next().zip(cpus.next()).context("the server and the client need a CPU each")?;
        Ok(Self { options, valkey: Valkey::from_env()?, server_cpu, client_cpu })
    }

    pub(crate) fn describe(&self) -> Result<()> {
        let version = Process::spawn(Command::new(self.valkey.server()).arg("--version"), b"")?;
        let version = String::from_utf8(version.output()?)?;
        let version = version.split(' ').find_map(|word| word.strip_prefix("v="));
        println!(
            "A cell is Valkey {} → rdma-kv (ratio), unless its table says otherwise: medians of {} pairs. Server on CPU {}, client on {}.",
            version.context("valkey-server --version gave no version")?,
            self.options.pairs,
            self.server_cpu,
            self.options.clients_on.clone().unwrap_or(format!("CPU {}", self.client_cpu)),
        );
        Ok(())
    }

    pub(crate) fn is_on(&self, transport: Transport) -> bool {
        self.options.transport == transport
    }

    pub(crate) fn wants(&self, label: &str) -> bool {
        label.contains(&self.options.only)
    }

    pub(crate) fn device(&self) -> Option<IpAddr> {
        self.options.device.filter(|_| self.is_on(Transport::Rdma))
    }

    pub(crate) fn table(&self, title: &str, columns: &[&str]) -> Table {
        Table::new(&format!("{}: {title}", self.options.transport), columns)
    }

    /// Those of `loads` that are for this transport, as the options have them.
    pub(crate) fn adapt(&self, loads: &[Load]) -> Vec<Load> {
        let own = loads.iter().filter(|load| self.is_on(load.transport));
        own.map(|load| load.shrunk(self.options.shrink.get())).collect()
    }

    pub(crate) fn program(&self, name: &str) -> Command {
        Command::new(self.options.programs.join(name))
    }

    pub(crate) fn poll_mode<'a>(&'a self, own: &'a str) -> &'a str {
        self.options.poll_mode.as_deref().unwrap_or(own)
    }

    pub(crate) fn command(&self, make: Make, poll_mode: &str) -> Command {
        let mut command = match make {
            Make::Valkey => return Command::new(self.valkey.server()),
            Make::Ours => self.program("rdma-kv-server"),
            Make::Ceiling => self.program("rdma-kv-ceiling"),
        };
        command.args(["--io-threads", "1", "--poll-mode", self.poll_mode(poll_mode)]);
        // With it, each client counts as two descriptors.
        command.args(Server::WITH_SHM.iter().filter(|_| self.is_on(Transport::Shm)));
        command
    }

    pub(crate) fn start(&self, make: Make, poll_mode: &str) -> Result<Contender> {
        self.start_as(make, &mut self.command(make, poll_mode))
    }

    pub(crate) fn start_both(&self, poll_mode: &str) -> Result<[Contender; 2]> {
        Ok([self.start(Make::Valkey, poll_mode)?, self.start(Make::Ours, poll_mode)?])
    }

    pub(crate) fn start_as(&self, make: Make, command: &mut Command) -> Result<Contender> {
        command.args(["--maxclients", "10100"]);
        Ok(Contender {
            make,
            server: self.on_server_cpu(|| Server::start(command, self.device()))?,
        })
    }

    /// Afterwards this thread, and so every client, is on the other CPU.
    pub(crate) fn on_server_cpu<T>(&self, start: impl FnOnce() -> Result<T>) -> Result<T> {
        pin(&[self.server_cpu])?;
        let started = start();
        pin(&[self.client_cpu]).and(started)
    }

    pub(crate) fn use_both_cpus(&self) -> Result<()> {
        pin(&[self.server_cpu, self.client_cpu])
    }

    /// Starts the client that `load` has for this server. `flags` are separated by spaces.
    pub(crate) fn drive(
        &self,
        Contender { make, server }: &Contender,
        load: &Load,
        flags: &str,
    ) -> Result<Process> {
        let is_valkey = *make == Make::Valkey;
        let endpoint = match (load.drivers, load.transport) {
            (Drivers::BesideUnix, _) if is_valkey => server.unix(),
            (_, Transport::Shm) if !is_valkey => server.shm(),
            _ => server.endpoint(),
        };
        let mut command;
        if is_valkey || load.drivers == Drivers::Stock {
            command = self.client(&self.valkey.server().with_file_name("valkey-benchmark"));
        } else {
            command = self.client(&self.options.programs.join("rdma-kv-bench"));
            command.args(["--poll-mode", self.poll_mode(load.poll_mode)]);
        }
        Process::spawn(command.args(endpoint.flags()).args(flags.split(' ')), b"")
    }

    pub(crate) fn client(&self, program: &Path) -> Command {
        let Some(host) = &self.options.clients_on else { return Command::new(program) };
        let mut ssh = Command::new("ssh");
        // With a terminal, the program ends when ssh does.
        ssh.args(["-qtt", "--", host]).arg(program);
        ssh
    }

    /// Measures each in turn. They take turns to go first, so that drift favours none.
    pub(crate) fn alternate<T, const N: usize>(
        &self,
        contenders: [&Contender; N],
        measure: impl Fn(&Contender) -> Result<T>,
    ) -> Result<Vec<[T; N]>> {
        // Stopped while it waits: a server that polls would take half of the other's CPU.
        let pause_all =
            |paused| contenders.iter().try_for_each(|it| it.server.process().set_paused(paused));
        let mut rounds = Vec::new();
        for round in 0..self.options.pairs.get() as usize {
            let mut figures = Vec::new();
            for contender in contenders.iter().cycle().skip(round).take(N) {
                pause_all(true)?;
                contender.server.process().set_paused(false)?;
                figures.push(measure(contender)?);
            }
            figures.rotate_right(round % N);
            rounds.extend(<[T; N]>::try_from(figures));
        }
        pause_all(false).map(|()| rounds)
    }
}

/// Child processes inherit this.
fn pin(cpus: &[usize]) -> Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| set.set(cpu))?;
    Ok(sched_setaffinity(THIS_THREAD, &set)?)
}
