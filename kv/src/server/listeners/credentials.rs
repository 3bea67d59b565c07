//! Loading the certificates off the serving threads, and looking for new ones.

use std::future::pending;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use rdma_kv_runtime::spawn_blocking;
use rdma_kv_runtime::time::{sleep, timeout};
use tracing::{info, warn};

use crate::config::Config;
use crate::config::tls::Credentials;
use crate::shared::Rulebook;

/// A shutdown waits behind the reading, which a file system may never finish.
const TIME_LIMIT: Duration = Duration::from_secs(10);

/// `None` if TLS is off.
pub(in crate::server) async fn load(config: &Config) -> io::Result<Option<Arc<Credentials>>> {
    if !config.tls.is_on() {
        return Ok(None);
    }
    let config = config.clone();
    let late = |_| io::Error::new(io::ErrorKind::TimedOut, "the TLS files were not read in 10 s");
    timeout(TIME_LIMIT, spawn_blocking(move || config.load_credentials())).await.map_err(late)??
}

/// Logs which certificates have come into use.
pub(in crate::server) fn announce(credentials: &Credentials) {
    for (role, certificate) in credentials.certificates() {
        let Some(certificate) = certificate else { continue };
        let (serial, now) = (&certificate.serial, SystemTime::now());
        match certificate.expires.duration_since(now).map(|left| left.as_secs() / (24 * 60 * 60)) {
            _ if now < certificate.starts => {
                warn!("the TLS {role} certificate {serial} is not valid yet")
            }
            Ok(days) => info!("the TLS {role} certificate {serial} expires in {days} days"),
            Err(_) => warn!("the TLS {role} certificate {serial} has expired"),
        }
    }
}

/// Does what `tls-auto-reload-interval` asks for.
pub(in crate::server) struct Renewal {
    looked: Instant,
    /// A file that stays bad is worth one line.
    last_error: Option<String>,
}

impl Renewal {
    pub(in crate::server) fn new() -> Self {
        Self { looked: Instant::now(), last_error: None }
    }

    /// Waits until it is time to [`look`](Self::look), by the settings as they are now.
    pub(in crate::server) async fn due(&self, rulebook: &Rulebook) {
        let period = {
            let tls = &rulebook.rules().config.tls;
            (tls.is_on() && tls.reload_seconds > 0).then(|| Duration::from_secs(tls.reload_seconds))
        };
        match period {
            Some(period) => sleep(period.saturating_sub(self.looked.elapsed())).await,
            None => pending().await,
        }
    }

    /// Adopts what the files hold, if that is new and can be used.
    pub(in crate::server) async fn look(&mut self, rulebook: &Rulebook) {
        let config = &rulebook.rules().config;
        let outcome = load(config).await;
        let error = outcome.as_ref().err().map(io::Error::to_string);
        if let Some(error) = error.as_ref().filter(|_| error != self.last_error) {
            warn!("keeping the TLS certificates that are in use: {error}");
        }
        (self.looked, self.last_error) = (Instant::now(), error);
        if let (Ok(Some(new)), Some(old)) = (outcome, &config.tls.credentials)
            && !new.has_same_certificates(old)
        {
            rulebook.amend(|rules| rules.config.tls.credentials = Some(new.clone()));
            announce(&new);
        }
    }
}
