//! The identifiers of work requests. An error completion has nothing else to go by.

/// A connection's place in its hub. The generation tells it from earlier ones in that place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ConnectionKey {
    pub(super) index: u16,
    pub(super) generation: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum WorkId {
    /// An entry of a send queue, by its sequence number.
    Send(ConnectionKey, u16),
    /// A slot of a connection's own receive queue.
    Receive(ConnectionKey, u16),
    /// A slot of the shared receive queue.
    SharedReceive(u16),
}

impl From<WorkId> for u64 {
    fn from(id: WorkId) -> Self {
        let fields = match id {
            WorkId::Send(key, sequence) => [0, key.index, key.generation, sequence],
            WorkId::Receive(key, slot) => [1, key.index, key.generation, slot],
            WorkId::SharedReceive(slot) => [2, 0, 0, slot],
        };
        fields.into_iter().fold(0, |packed, field| packed << 16 | Self::from(field))
    }
}

impl From<u64> for WorkId {
    fn from(packed: u64) -> Self {
        let [kind, index, generation, item] = [48, 32, 16, 0].map(|shift| (packed >> shift) as u16);
        let key = ConnectionKey { index, generation };
        match kind {
            0 => Self::Send(key, item),
            1 => Self::Receive(key, item),
            _ => Self::SharedReceive(item),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_survive_packing() {
        let key = ConnectionKey { index: 0xfffe, generation: 0x8001 };
        for id in [WorkId::Send(key, u16::MAX), WorkId::Receive(key, 0), WorkId::SharedReceive(9)] {
            assert_eq!(WorkId::from(u64::from(id)), id);
        }
    }
}
