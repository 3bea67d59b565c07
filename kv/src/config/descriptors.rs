//! How many clients the process has descriptors for, which bounds `maxclients`.

use rustix::process::{Resource, getrlimit};

use super::Config;

/// Descriptors that are kept from clients: for files, listeners and refusals, and for each core.
const RESERVE: usize = 32;
const RESERVE_PER_CORE: usize = 8;

impl Config {
    /// A client over shared memory takes two descriptors.
    pub(crate) fn most_clients(&self) -> usize {
        let limit = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize);
        let each = if self.shm_socket.is_some() { 2 } else { 1 };
        limit.saturating_sub(RESERVE + RESERVE_PER_CORE * self.cores.unwrap_or(1)) / each
    }
}
