//! Removing the keys of a slot that has gone to another node.

use std::time::Duration;

use rdma_kv_runtime::internal::Pace;
use rdma_kv_runtime::time::sleep;

use crate::stripe::STRIPES;
use crate::{Closed, DbIndex, Store, Tuning};

/// Keys removed before clients may have the stripe.
const STEP: usize = 64;

/// How often it looks whether a pause has ended.
const PAUSE_POLL: Duration = Duration::from_millis(50);

impl Store {
    /// Removes a slot's keys from every database, a few at a time, taking turns with clients by
    /// `pace`. Replicas and the append-only file get a `DEL` for each, and no keyspace notification
    /// is published. It waits while the tuning is frozen.
    ///
    /// Each step calls `tuning`, and runs only if those rules are still in force. `None` ends the
    /// purge, as it should if the slot has come back, or the server has become a replica.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future leaves the keys that it has yet to remove.
    pub async fn purge_slot(
        &self,
        slot: u16,
        pace: &mut Pace,
        mut tuning: impl FnMut() -> Option<Tuning>,
    ) {
        let (mut stripe, mut pass) = (0, None);
        while stripe < STRIPES
            && let Some(tuning) = tuning()
        {
            let step = (!tuning.frozen).then(|| self.purge_step(&tuning, stripe, slot));
            drop(pass.take());
            match step {
                None => sleep(PAUSE_POLL).await,
                Some(Err(Closed)) => pass.insert(self.gate.pass()).turn().await,
                Some(Ok(is_clear)) => {
                    stripe += usize::from(is_clear);
                    pace.step().await;
                }
            }
        }
    }

    /// Returns whether the stripe is known to have no more keys of the slot.
    pub(super) fn purge_step(
        &self,
        tuning: &Tuning,
        stripe: usize,
        slot: u16,
    ) -> Result<bool, Closed> {
        let mut db = self.open(tuning, DbIndex::default());
        db.lock_stripe(stripe)?;
        Ok(db.purge(stripe, slot, STEP) < STEP)
    }
}
