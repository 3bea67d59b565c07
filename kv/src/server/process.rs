//! The server as a whole process: its log, its limits and its signals.

use std::pin::pin;
use std::process::ExitCode;
use std::{io, mem};

use futures::FutureExt;
use futures::future::{Either, select};
use rdma_kv_runtime::Handle;
use rdma_kv_runtime::signal::Signal;
use tracing::{error, info, warn};

use super::capacity::raise_descriptor_limit;
use super::service::Service;
use super::{Server, log};
use crate::config::Config;
use crate::shared::Farewell;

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
    let _service = Service::announce(&server.shared.rulebook.rules().config);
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
            if shared.supervisor.shut_down(Farewell::default()).await.is_ok() {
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
