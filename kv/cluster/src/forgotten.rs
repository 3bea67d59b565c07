//! The nodes that the operator has removed, which gossip must not bring back for a while.

use std::collections::BTreeMap;

use crate::limits::MAX_FORGOTTEN;
use crate::{Millis, NodeId};

/// When each may return.
#[derive(Debug, Default)]
pub(crate) struct Forgotten(BTreeMap<NodeId, Millis>);

impl Forgotten {
    pub(crate) fn add(&mut self, id: NodeId, seconds: u64, now: Millis) {
        self.0.insert(id, now.saturating_add(seconds.saturating_mul(1000)));
        if self.0.len() > MAX_FORGOTTEN
            && let Some((&first, _)) = self.0.iter().min_by_key(|(_, until)| **until)
        {
            self.0.remove(&first);
        }
    }

    pub(crate) fn contains(&self, id: NodeId, now: Millis) -> bool {
        self.0.get(&id).is_some_and(|until| *until > now)
    }

    /// Each with its whole seconds left. Rounding down ensures that passing them on never extends them.
    pub(crate) fn remaining(&self, now: Millis) -> Vec<(NodeId, u64)> {
        let current = self.0.iter().filter(|(_, until)| **until > now);
        current.map(|(id, until)| (*id, (until - now) / 1000)).collect()
    }

    pub(crate) fn expire(&mut self, now: Millis) {
        self.0.retain(|_, until| *until > now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_entry_that_expires_first_makes_room() {
        let (mut forgotten, rng) = (Forgotten::default(), &mut fastrand::Rng::with_seed(1));
        let (brief, endless) = (NodeId::random(rng), NodeId::random(rng));
        forgotten.add(brief, 1, 1000);
        forgotten.add(endless, u64::MAX, 1000);
        assert!(forgotten.contains(brief, 1999) && !forgotten.contains(brief, 2000));
        (1..MAX_FORGOTTEN).for_each(|_| forgotten.add(NodeId::random(rng), 60, 1000));
        assert_eq!(forgotten.remaining(1000).len(), MAX_FORGOTTEN);
        assert!(!forgotten.contains(brief, 1000) && forgotten.contains(endless, 1 << 60));
    }
}
