//! Following refusals with a connection of one's own, as a subscriber and the command line do.

use rdma_kv_runtime::time::sleep;

use super::dial::{dial, in_time};
use super::retries::Retries;
use super::survey::{ask_seed, survey};
use super::{Redirect, Refusal};
use crate::{Connection, Error, Options, Result};

/// Connects to the seed, or if that is away to another node of its cluster, if any is known. Options
/// that insist on a cluster also learn its nodes. Returns the options that have made the connection.
pub async fn enter_cluster(seed: &Options) -> Result<(Connection, Options)> {
    match Connection::connect(seed).await {
        Ok(mut connection) => {
            if seed.cluster == Some(true) {
                match in_time(seed, ask_seed(seed, &mut connection)).await {
                    // Its user may have yet to log in.
                    Ok(_) | Err(Error::Server(_)) => {}
                    Err(error) => return Err(error),
                }
            }
            Ok((connection, seed.clone()))
        }
        Err(Error::Unsent(_))
            if seed.cluster != Some(false) && !seed.memory.lock().nodes.is_empty() =>
        {
            dial(seed, &survey(seed).await?.1).await
        }
        Err(error) => Err(error),
    }
}

/// One command's way to its node.
#[derive(Debug)]
pub struct Chase {
    seed: Options,
    retries: Retries,
}

impl Chase {
    /// For the cluster that `seed` leads to.
    pub fn new(seed: &Options) -> Self {
        Self { seed: seed.clone(), retries: Retries::new(seed.connect_timeout) }
    }

    /// Takes an error from the node at `here`. If the command is to be sent again, it waits until that is
    /// due and returns `Some`: with a redirect, or with `None` to try the same node.
    pub async fn after(&mut self, error: &[u8], here: &Options) -> Option<Option<Redirect>> {
        let refusal =
            Refusal::parse(error, here.host()).filter(|_| self.seed.cluster != Some(false))?;
        let (pause, redirect) = match refusal {
            Refusal::Redirect(redirect) => (self.retries.after_redirect()?, Some(redirect)),
            Refusal::TryAgain | Refusal::Down => (self.retries.after_setback()?, None),
        };
        sleep(pause).await;
        Some(redirect)
    }

    /// Connects to where `redirect` leads. `None` if that node is away, and it is time to ask the last
    /// one again, which will learn of a failover.
    pub async fn follow(&mut self, redirect: &Redirect) -> Result<Option<(Connection, Options)>> {
        match dial(&self.seed, &redirect.address).await {
            Err(error @ Error::Unsent(_)) => {
                sleep(self.retries.after_setback().ok_or(error)?).await;
                Ok(None)
            }
            outcome => {
                self.seed.memory.note(&redirect.address);
                outcome.map(Some)
            }
        }
    }
}
