//! What a service manager expects of a process: a file with its id, and word that it is ready.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::PathBuf;
use std::{env, fs, io, process};

use tracing::warn;

use crate::config::Config;

/// Removes the `pidfile` when dropped.
pub(super) struct Service {
    pid_file: Option<PathBuf>,
}

impl Service {
    /// As in Valkey, neither failure stops the server: the stock `pidfile` is one that only root
    /// can write.
    pub(super) fn announce(config: &Config) -> Self {
        let pid_file = config.pid_file.as_ref().map(|path| config.dir.join(path)).filter(|path| {
            let written = fs::write(path, format!("{}\n", process::id()));
            written.inspect_err(|error| warn!("cannot write the pidfile {path:?}: {error}")).is_ok()
        });
        if let Err(error) = notify_systemd() {
            warn!("cannot tell systemd that the server is ready: {error}");
        }
        Self { pid_file }
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        if let Some(path) = &self.pid_file {
            // Somebody may have removed it already.
            let _ = fs::remove_file(path);
        }
    }
}

/// See sd_notify(3).
fn notify_systemd() -> io::Result<()> {
    let Some(name) = env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else {
        return Ok(());
    };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(name)?,
    };
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address).map(drop)
}
