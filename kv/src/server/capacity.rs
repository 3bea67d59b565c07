//! How many clients the process's limits allow.

use std::io;

use rdma_kv_runtime::fabric::locked_memory_limit;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing::{info, warn};

use crate::config::Config;

/// The usual soft limit of 1,024 is far below `maxclients`.
pub(super) fn raise_descriptor_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    match setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        Ok(()) if current == maximum => {}
        Ok(()) => {
            info!("raised the limit on open files from {} to {}", shown(current), shown(maximum))
        }
        Err(error) => warn!("cannot raise the limit on open files: {error}"),
    }
}

fn shown(limit: Option<u64>) -> String {
    limit.map_or("none".into(), |limit| limit.to_string())
}

/// Lowers `maxclients` to what the descriptors allow.
pub(super) fn fit_clients(config: &mut Config) -> io::Result<()> {
    let (most, limit) = (config.most_clients(), shown(getrlimit(Resource::Nofile).current));
    if most == 0 {
        return Err(io::Error::other(format!(
            "the limit of {limit} open files has room for no client (raise it with ulimit -n)"
        )));
    }
    if config.max_clients > most {
        warn!(
            "maxclients is lowered from {} to {most}, for the limit of {limit} open files (raise it with ulimit -n)",
            config.max_clients
        );
        config.max_clients = most;
    }
    Ok(())
}

/// About how many RDMA clients a locked-memory limit has room for.
pub(super) fn most_rdma_clients(config: &Config, limit: u64) -> usize {
    /// What a core's queues and staging buffers may come to on a card. Under a low limit they shrink.
    const PER_CORE: usize = 5 << 20;
    const QUEUE_PAIR: usize = 32 << 10;
    let limit = limit as usize;
    (limit - (PER_CORE * config.cores.unwrap_or(1)).min(limit / 2))
        / (config.rx_sizes().start() + QUEUE_PAIR)
}

pub(super) fn report_locked_memory(config: &Config) {
    let Some(limit) = locked_memory_limit() else {
        return info!("locked memory is unlimited, and so allows any number of RDMA clients");
    };
    let clients = most_rdma_clients(config, limit);
    info!(
        "the locked-memory limit of {} KiB allows about {clients} RDMA clients (raise it with ulimit -l)",
        limit >> 10
    );
}
