//! Removing the keys of slots that have gone to other nodes. Until that is done no command reaches
//! such a slot, even if it comes back, so no new key is removed and no old one is seen.

use std::sync::Arc;

use rdma_kv_cluster::SlotSet;
use rdma_kv_runtime::internal::{Notify, Pace};

use crate::shared::Shared;

pub(super) fn add(server: &Shared, slots: &SlotSet) {
    server.rulebook.amend(|rules| {
        let all = rules.purging.as_ref().map_or_else(|| slots.clone(), |old| old.union(slots));
        rules.purging = Some(Arc::new(all));
    });
}

/// Purges what the rules list, each time that it is told to `look`.
pub(super) async fn serve(server: Arc<Shared>, look: Arc<Notify>) {
    // A replica's keys are its primary's business.
    let tuning = || {
        let rules = server.rulebook.rules();
        (rules.purging.is_some() && rules.config.primary.is_none()).then_some(rules.config.store)
    };
    loop {
        look.notified().await;
        let Some(slots) = server.rulebook.rules().purging.clone() else { continue };
        let mut pace = Pace::new();
        for slot in slots.iter() {
            server.store.purge_slot(slot.get(), &mut pace, tuning).await;
        }
        server.rulebook.amend(|rules| {
            let left = rules.purging.as_ref().map(|all| all.without(&slots));
            rules.purging = left.filter(|it| !it.is_empty()).map(Arc::new);
        });
    }
}
