//! Removing the keys of slots that have gone to other nodes. Until that is done no command reaches
//! such a slot, even if it comes back, so no new key is removed and no old one is seen.

use std::sync::Arc;

use rdma_kv_cluster::{Slot, SlotSet};
use rdma_kv_runtime::internal::{Notify, Pace};
use rdma_kv_store::{DbIndex, Exclusive, StripeSet};

use crate::shared::Shared;

/// For more slots than this, it is quicker to find out first which of them have any key.
const FEW: usize = 64;

pub(crate) fn occupied_slots(server: &Shared, gate: &Exclusive<'_>) -> SlotSet {
    let tuning = server.rulebook.rules().config.store;
    let mut db = server.store.open_exclusive(&tuning, DbIndex::default(), gate);
    db.lock(&StripeSet::ALL).expect("the gate is ours");
    Slot::all().zip(db.count_by_slot()).filter(|it| it.1 > 0).map(|it| it.0).collect()
}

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
        let empty = match slots.len() {
            ..FEW => SlotSet::new(),
            _ => slots.without(&occupied_slots(&server, &server.store.gate.close().await)),
        };
        let mut pace = Pace::new();
        for slot in slots.without(&empty).iter() {
            server.store.purge_slot(slot.get(), &mut pace, tuning).await;
        }
        server.rulebook.amend(|rules| {
            let left = rules.purging.as_ref().map(|all| all.without(&slots));
            rules.purging = left.filter(|it| !it.is_empty()).map(Arc::new);
        });
    }
}
