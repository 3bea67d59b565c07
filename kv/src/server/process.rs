//! The server as a whole process: its log, its limits, its signals and what it has used.

use std::pin::pin;
use std::process::ExitCode;
use std::{fs, io, mem};

use futures::FutureExt;
use futures::future::{Either, select};
use rdma_kv_runtime::Handle;
use rdma_kv_runtime::signal::Signal;
use rustix::param::{clock_ticks_per_second, page_size};
use tracing::{error, info, warn};

use super::Farewell;
use super::capacity::raise_descriptor_limit;
use super::service::Service;
use crate::{Config, Server, log};

impl Server {
    /// All of a server's `main` function: builds a runtime, and serves until SIGINT, SIGTERM or
    /// `SHUTDOWN`.
    ///
    /// It takes the process to be its own. It logs as `logfile` says unless a [`tracing`]
    /// subscriber is installed, raises the limit on descriptors, prints why a start failed, and
    /// leaves the data's memory for the exit to free.
    pub fn run(config: Config) -> ExitCode {
        let log_file = config.log_file.as_ref().map(|path| config.dir.join(path));
        let outcome = log::install(config.log_level, log_file.clone()).and_then(|is_ours| {
            if !is_ours {
                warn!("loglevel and logfile have no effect: the program has its own subscriber");
            }
            raise_descriptor_limit();
            config.runtime().block_on(serve_until_signal(config)).flatten()
        });
        let Err(error) = outcome else { return ExitCode::SUCCESS };
        if log_file.is_some() {
            error!("{error}");
        }
        eprintln!("error: {error}");
        ExitCode::FAILURE
    }
}

async fn serve_until_signal(config: Config) -> io::Result<()> {
    // As in Valkey, a terminal that closes does not take the data with it.
    survive(rustix::process::Signal::HUP)?;
    let (mut interrupt, mut terminate) = (Signal::interrupt()?, Signal::terminate()?);
    let mut signalled =
        async || select(pin!(interrupt.recv()), pin!(terminate.recv())).await.factor_first().0;
    let mut server = match select(pin!(Server::start(config)), pin!(signalled())).await {
        Either::Left((server, _)) => server?,
        Either::Right((signal, _)) => return signal,
    };
    let _service = Service::announce(&server.shared.rules().config);
    let runtime = Handle::current();
    info!(
        cores = runtime.cores(),
        poll_mode = %runtime.poll_mode(),
        sockets = %runtime.io_backend(),
        "Ready to accept connections: rdma-kv {}",
        crate::VERSION,
    );

    // Freeing millions of keys one by one would only delay the exit.
    let shared = server.shared.clone();
    mem::forget(shared.clone());
    let signals = async {
        loop {
            signalled().await?;
            // After a save that fails, the server stays up rather than lose its data.
            if shared.shut_down(Farewell::default()).await.is_ok() {
                return Ok(());
            }
        }
    };
    select(pin!(signals), pin!(server.stopped().map(Ok))).await.factor_first().0
}

/// Has a signal do nothing, for the rest of the process's life.
pub(super) fn survive(signal: rustix::process::Signal) -> io::Result<()> {
    Signal::new(signal.as_raw()).map(drop)
}

/// What the kernel has counted for this process.
pub(crate) struct ProcessUsage {
    pub(crate) user_seconds: f64,
    pub(crate) system_seconds: f64,
    pub(crate) resident_bytes: usize,
}

impl ProcessUsage {
    /// `None` where `/proc` is not mounted.
    pub(crate) fn now() -> Option<Self> {
        let stat = fs::read_to_string("/proc/self/stat").ok()?;
        // Fields are numbered as in proc(5). The second, the program's name, may hold anything.
        let (_, from_third) = stat.rsplit_once(") ")?;
        let field = |number: usize| from_third.split(' ').nth(number - 3)?.parse::<usize>().ok();
        let seconds = |ticks| ticks as f64 / clock_ticks_per_second() as f64;
        Some(Self {
            user_seconds: seconds(field(14)?),
            system_seconds: seconds(field(15)?),
            resident_bytes: field(24)? * page_size(),
        })
    }
}
