//! What one end of a stream knows, and how it answers each message. There is no I/O in here.

use std::collections::VecDeque;

use futures::channel::oneshot;
use rdma_kv_runtime::fabric::Remote;

use super::Violation;
use super::control::{Control, Features};
use super::credit::Credit;
use super::ring::{Inbound, Outbound};

/// Control messages that may wait to be sent. A peer that asks for more answers is not reading them.
const OUTBOX: usize = 256;

/// Keepalives in a row to a peer that stays silent. libvalkey reposts its 1,024 receives only while
/// the application calls into it, so from then on we use empty writes, which need none.
const KEEPALIVES: u32 = 256;

pub(super) enum Role {
    Server {
        /// The pages that have any bits, with those of them that the client has taken up.
        pages: Vec<(Features, u64)>,
    },
    Client {
        credit: Credit,
        /// Who waits for the answer to each question, in the order of the outbox.
        askers: VecDeque<Option<oneshot::Sender<u64>>>,
        agreed: Vec<Features>,
    },
}

impl Role {
    pub(super) fn server(features: &[Features]) -> Self {
        Self::Server { pages: features.iter().map(|&page| (page, 0)).collect() }
    }

    pub(super) fn client() -> Self {
        Self::Client { credit: Credit::default(), askers: VecDeque::new(), agreed: Vec::new() }
    }
}

/// One end's account of both buffers, its credit, and the control messages that it has yet to send.
pub(super) struct Ledger {
    role: Role,
    pub(super) inbound: Inbound,
    pub(super) outbound: Outbound,
    pub(super) outbox: VecDeque<Control>,
    /// Since the peer last sent anything.
    keepalives: u32,
}

impl Ledger {
    pub(super) fn new(role: Role) -> Self {
        let (inbound, outbound) = (Inbound::offered(0), Outbound::default());
        Self { role, inbound, outbound, outbox: VecDeque::new(), keepalives: 0 }
    }

    /// Offers our RX buffer, at first and whenever it is used up.
    pub(super) fn offer(&mut self, buffer: Remote) {
        self.outbox.push_back(Control::RegisterXferMemory(buffer));
    }

    pub(super) fn immediate(&mut self, count: u32) -> Result<(), Violation> {
        self.keepalives = 0;
        self.inbound.fill(count)
    }

    pub(super) fn control(&mut self, bytes: &[u8]) -> Result<(), Violation> {
        self.keepalives = 0;
        match (Control::decode(bytes)?, &mut self.role) {
            (Control::Keepalive, _) => {}
            (Control::RegisterXferMemory(buffer), _) => self.outbound.offer(buffer)?,
            (Control::GetServerFeature(_), Role::Server { .. }) if self.outbox.len() >= OUTBOX => {
                return Err(Violation::Flood);
            }
            (Control::GetServerFeature(Features { select, .. }), Role::Server { pages }) => {
                let page = pages.iter().find(|(page, _)| page.select == select);
                let answer = page.map_or(Features { select, bits: 0 }, |&(page, _)| page);
                self.outbox.push_back(Control::GetServerFeature(answer));
            }
            // Bits that we do not have are ignored, as in Valkey.
            (Control::SetClientFeature(chosen), Role::Server { pages }) => {
                for (page, agreed) in
                    pages.iter_mut().filter(|(page, _)| page.select == chosen.select)
                {
                    *agreed = page.bits & chosen.bits;
                }
            }
            (Control::GetServerFeature(answer), Role::Client { credit, askers, .. }) => {
                if !credit.answered() {
                    return Err(Violation::Unexpected("an answer to no question"));
                }
                if let Some(asker) = askers.pop_front().flatten() {
                    // It may have been cancelled.
                    let _ = asker.send(answer.bits);
                }
            }
            (Control::SetClientFeature(_), Role::Client { .. }) => {
                return Err(Violation::Unexpected("SetClientFeature, though it is the server"));
            }
        }
        Ok(())
    }

    /// Takes note that the first message of the outbox has gone.
    pub(super) fn control_sent(&mut self) {
        match (self.outbox.pop_front(), &mut self.role) {
            // Only now, so that a peer cannot claim to have filled a buffer that it was not offered.
            (Some(Control::RegisterXferMemory(buffer)), _) => {
                self.inbound = Inbound::offered(buffer.len as usize);
            }
            (Some(Control::GetServerFeature(_)), Role::Client { credit, .. }) => {
                credit.question_sent()
            }
            _ => {}
        }
        self.receive_used();
    }

    /// Takes note of a message that has used up one of the peer's receives.
    pub(super) fn receive_used(&mut self) {
        if let Role::Client { credit, askers, .. } = &mut self.role
            && credit.spend()
        {
            askers.push_back(None);
            self.outbox.push_back(Control::GetServerFeature(Features { select: 0, bits: 0 }));
        }
    }

    /// Whether the peer is sure to have a receive for another immediate or keepalive.
    pub(super) fn has_credit(&self) -> bool {
        !matches!(&self.role, Role::Client { credit, .. } if credit.is_exhausted())
    }

    /// Whether the next sign of life should be a keepalive, which this counts.
    pub(super) fn take_keepalive(&mut self) -> bool {
        self.keepalives = self.keepalives.saturating_add(1);
        self.keepalives <= KEEPALIVES && self.has_credit()
    }

    /// Asks the server for a page of its features. `None` on the server, or if too many are open.
    pub(super) fn ask(&mut self, select: u16) -> Option<oneshot::Receiver<u64>> {
        /// Each may cost two of the receives that the credit leaves spare.
        const OPEN_QUESTIONS: usize = 64;
        let Role::Client { askers, .. } = &mut self.role else { return None };
        let (asker, answer) = (askers.len() < OPEN_QUESTIONS).then(oneshot::channel)?;
        askers.push_back(Some(asker));
        self.outbox.push_back(Control::GetServerFeature(Features { select, bits: 0 }));
        Some(answer)
    }

    /// Tells the server which of its features the client takes up.
    pub(super) fn choose(&mut self, chosen: Features) {
        if self.agreed(chosen.select) != chosen.bits
            && let Role::Client { agreed, .. } = &mut self.role
        {
            agreed.retain(|page| page.select != chosen.select);
            agreed.push(chosen);
            self.outbox.push_back(Control::SetClientFeature(chosen));
        }
    }

    pub(super) fn agreed(&self, select: u16) -> u64 {
        match &self.role {
            Role::Server { pages } => {
                pages.iter().find(|(page, _)| page.select == select).map(|page| page.1)
            }
            Role::Client { agreed, .. } => {
                agreed.iter().find(|page| page.select == select).map(|page| page.bits)
            }
        }
        .unwrap_or(0)
    }

    /// Drops what can no longer be sent or answered.
    pub(super) fn end(&mut self) {
        self.outbox.clear();
        if let Role::Client { askers, .. } = &mut self.role {
            askers.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Moves the outbox of `from` to `to`.
    fn deliver(from: &mut Ledger, to: &mut Ledger) -> Result<(), Violation> {
        while let Some(message) = from.outbox.front().copied() {
            from.control_sent();
            to.control(&message.encode())?;
        }
        Ok(())
    }

    #[test]
    fn the_server_keeps_only_the_features_that_both_sides_have() {
        let mut server = Ledger::new(Role::server(&[Features { select: 7, bits: 0b011 }]));
        let mut client = Ledger::new(Role::client());
        let (mut known, mut unknown) = (client.ask(7).unwrap(), client.ask(8).unwrap());
        deliver(&mut client, &mut server).unwrap();
        deliver(&mut server, &mut client).unwrap();
        assert_eq!((known.try_recv(), unknown.try_recv()), (Ok(Some(0b011)), Ok(Some(0))));

        client.choose(Features { select: 7, bits: 0b110 });
        deliver(&mut client, &mut server).unwrap();
        assert_eq!((server.agreed(7), server.agreed(8)), (0b010, 0));
    }

    #[test]
    fn a_server_volunteers_nothing_that_libvalkey_would_refuse() {
        let mut server = Ledger::new(Role::server(&[Features { select: 0, bits: 1 }]));
        (0..5000).for_each(|_| server.receive_used());
        assert!(server.has_credit() && server.outbox.is_empty());
    }

    #[test]
    fn keepalives_to_a_silent_peer_stop_well_short_of_its_receives() {
        let mut server = Ledger::new(Role::server(&[]));
        assert_eq!((0..5000).filter(|_| server.take_keepalive()).count(), 256);
        server.immediate(0).unwrap();
        assert!(server.take_keepalive());
    }

    #[test]
    fn unread_answers_are_bounded() {
        let mut server = Ledger::new(Role::server(&[]));
        let question = Control::GetServerFeature(Features { select: 0, bits: 0 }).encode();
        assert_eq!((0..=OUTBOX).try_for_each(|_| server.control(&question)), Err(Violation::Flood));
        assert_eq!(server.outbox.len(), OUTBOX);
    }

    #[test]
    fn a_client_refuses_what_only_a_client_sends() {
        let page = Features { select: 0, bits: 0 };
        for message in [Control::GetServerFeature(page), Control::SetClientFeature(page)] {
            let refusal = Ledger::new(Role::client()).control(&message.encode());
            assert!(matches!(refusal, Err(Violation::Unexpected(_))));
        }
    }
}
