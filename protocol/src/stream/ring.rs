//! The accounting of the two RX buffers, ours and the peer's. There is no I/O in here.
//!
//! A buffer is filled from its start to its last byte, and is offered again once it is all consumed.

use std::ops::Range;

use rdma_kv_runtime::fabric::Remote;

use super::Violation;

/// Our RX buffer.
#[derive(Debug)]
pub(super) struct Inbound {
    len: usize,
    filled: usize,
    consumed: usize,
}

impl Inbound {
    /// A buffer that the peer may now write to.
    pub(super) fn offered(len: usize) -> Self {
        Self { len, filled: 0, consumed: 0 }
    }

    /// Takes note of an immediate.
    pub(super) fn fill(&mut self, count: u32) -> Result<(), Violation> {
        let room = self.len - self.filled;
        if count as usize > room {
            return Err(Violation::Overrun { count, room });
        }
        self.filled += count as usize;
        Ok(())
    }

    /// Where the next bytes are, up to `limit` of them.
    pub(super) fn consume(&mut self, limit: usize) -> Range<usize> {
        let start = self.consumed;
        self.consumed += limit.min(self.filled - start);
        start..self.consumed
    }

    pub(super) fn is_used_up(&self) -> bool {
        self.consumed == self.len
    }
}

/// The peer's RX buffer.
#[derive(Debug, Default)]
pub(super) struct Outbound {
    /// What is left of it.
    room: Remote,
    /// Bytes that are written, but that no immediate has counted yet.
    unannounced: u32,
}

/// The next write.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Plan {
    pub(super) to: Remote,
    pub(super) immediate: Option<u32>,
}

impl Outbound {
    pub(super) fn offer(&mut self, buffer: Remote) -> Result<(), Violation> {
        match self.room.len + u64::from(self.unannounced) {
            _ if buffer.len == 0 || buffer.addr.checked_add(buffer.len).is_none() => {
                Err(Violation::Offer { addr: buffer.addr, len: buffer.len })
            }
            0 => {
                self.room = buffer;
                Ok(())
            }
            unused => Err(Violation::EarlyOffer(unused)),
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.room.len == 0
    }

    pub(super) fn has_unannounced(&self) -> bool {
        self.unannounced > 0
    }

    /// Where up to `len` bytes go, and the immediate that announces them with any before. There
    /// is one if they are the `last` for now, or fill the buffer.
    pub(super) fn plan(&self, len: usize, last: bool) -> Plan {
        let len = self.room.len.min(len as u64);
        Plan {
            to: Remote { len, ..self.room },
            immediate: (last || len == self.room.len).then_some(self.unannounced + len as u32),
        }
    }

    /// Takes note of how much of `plan` was written, and returns whether its immediate went too.
    pub(super) fn wrote(&mut self, plan: &Plan, count: usize) -> bool {
        self.room.addr += count as u64;
        self.room.len -= count as u64;
        let announced = plan.immediate.is_some() && count as u64 == plan.to.len;
        self.unannounced = if announced { 0 } else { self.unannounced + count as u32 };
        announced
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn buffer(len: u64) -> Remote {
        Remote { addr: 1000, len, key: 1 }
    }

    #[test]
    fn a_peer_cannot_claim_more_than_there_is_room_for() {
        let mut inbound = Inbound::offered(10);
        inbound.fill(4).unwrap();
        assert_eq!(inbound.fill(7), Err(Violation::Overrun { count: 7, room: 6 }));
        assert!(inbound.fill(u32::MAX).is_err());
        assert_eq!(inbound.consume(100), 0..4);
    }

    #[test]
    fn bad_offers_are_refused() {
        let mut outbound = Outbound::default();
        assert!(outbound.offer(buffer(0)).is_err());
        assert!(outbound.offer(Remote { addr: u64::MAX - 3, ..buffer(8) }).is_err());
        outbound.offer(buffer(u32::MAX.into())).unwrap();
        assert_eq!(outbound.plan(usize::MAX, false).immediate, Some(u32::MAX));
        assert_eq!(outbound.offer(buffer(8)), Err(Violation::EarlyOffer(u32::MAX.into())));
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), ..Config::default() })]

        #[test]
        fn bytes_arrive_in_order_through_buffers_of_changing_size(
            steps in prop::collection::vec((1..40usize, 1..40usize, 0..40usize, 1..30u64), 1..200),
        ) {
            let (mut outbound, mut inbound) = (Outbound::default(), Inbound::offered(0));
            let (mut memory, mut sent, mut received) = ([0; 30], 0, 0);
            for (wanted, taken, read, next_len) in steps {
                if inbound.is_used_up() {
                    inbound = Inbound::offered(next_len as usize);
                    outbound.offer(buffer(next_len)).unwrap();
                }
                if !outbound.is_full() {
                    let plan = outbound.plan(wanted, read % 2 == 0);
                    let count = taken.min(plan.to.len as usize);
                    for byte in &mut memory[plan.to.addr as usize - 1000..][..count] {
                        (*byte, sent) = (sent, sent + 1);
                    }
                    if outbound.wrote(&plan, count) {
                        inbound.fill(plan.immediate.unwrap()).unwrap();
                    }
                }
                for &byte in &memory[inbound.consume(read)] {
                    prop_assert_eq!(byte, received);
                    received += 1;
                }
            }
            inbound.fill(outbound.plan(0, true).immediate.unwrap()).unwrap();
            prop_assert_eq!(received + inbound.consume(usize::MAX).len(), sent);
        }
    }
}
