//! What the commands on each slot have cost, for `CLUSTER SLOT-STATS`.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rdma_kv_cluster::Slot;

/// For each slot: microseconds, bytes received and bytes sent. It takes no memory until it is used.
#[derive(Default)]
pub(crate) struct SlotUsage(OnceLock<Box<[[AtomicU64; 3]]>>);

impl SlotUsage {
    pub(crate) fn add(&self, slot: Slot, amounts: [u64; 3]) {
        let slots = self.0.get_or_init(|| Slot::all().map(|_| Default::default()).collect());
        for (total, amount) in slots[slot.index()].iter().zip(amounts) {
            total.fetch_add(amount, Relaxed);
        }
    }

    pub(crate) fn get(&self, slot: Slot) -> [u64; 3] {
        self.0.get().map_or([0; 3], |all| all[slot.index()].each_ref().map(|it| it.load(Relaxed)))
    }

    pub(crate) fn reset(&self, slots: impl Iterator<Item = Slot>) {
        if let Some(all) = self.0.get() {
            slots.flat_map(|slot| &all[slot.index()]).for_each(|total| total.store(0, Relaxed));
        }
    }
}
