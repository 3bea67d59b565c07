//! One end of a stream, against a peer that may send any control message or immediate at any time.
//! It reads only inside its own buffer, writes only inside the peer's, and queues a bounded amount.

#![no_main]

use libfuzzer_sys::fuzz_target;
use rdma_kv_runtime::fabric::Remote;

use self::control::{Control, Features, LEN};
use self::ledger::{Ledger, Role};
use self::violation::Violation;

#[path = "../protocol/src/stream/control.rs"]
mod control;
#[path = "../protocol/src/stream/credit.rs"]
mod credit;
#[path = "../protocol/src/stream/ledger.rs"]
mod ledger;
#[path = "../protocol/src/stream/ring.rs"]
mod ring;
#[path = "../protocol/src/stream/violation.rs"]
mod violation;

const RX: Remote = Remote { addr: 0x1000, len: 300, key: 7 };
const FEATURES: Features = Features { select: 1, bits: 0b101 };

/// The answers that may wait, and our own offer.
const MAX_OUTBOX: usize = 257;

fuzz_target!(|data: &[u8]| {
    let mut input = Input(data);
    let is_server = input.byte() & 1 == 0;
    let role = if is_server { Role::server(&[FEATURES]) } else { Role::client() };
    let mut end = End { ledger: Ledger::new(role), room: Remote::default(), unread: 0, owed: 0 };
    end.ledger.offer(RX);
    while !input.0.is_empty() && end.step(&mut input).is_ok() {
        if is_server {
            assert!(end.ledger.outbox.len() <= MAX_OUTBOX);
            assert_eq!(end.ledger.agreed(FEATURES.select) & !FEATURES.bits, 0);
        }
    }
    end.ledger.end();
    assert!(end.ledger.outbox.is_empty());
});

/// A ledger, and a second account of the two buffers to check it by.
struct End {
    ledger: Ledger,
    /// What is left of the peer's buffer.
    room: Remote,
    /// Bytes that the peer has announced and we have not read.
    unread: usize,
    /// Bytes that we have written and not announced.
    owed: u64,
}

impl End {
    fn step(&mut self, input: &mut Input<'_>) -> Result<(), Violation> {
        let choice = input.byte();
        let action = choice % 16;
        // Some limits take hundreds of steps to reach.
        let times = if choice & 0x80 == 0 { 1 } else { 100 };
        let [a, b, c] = [input.byte(), input.byte(), input.byte()];
        let number = u32::from_le_bytes([a, b, c, c]) as usize;
        let page = Features { select: a.into(), bits: b.into() };
        let raw = if action == 0 { input.take(usize::from(a) % (2 * LEN + 1)) } else { &[] };
        for _ in 0..times {
            match action {
                0 => self.receive(raw)?,
                1 => self.receive(&Control::GetServerFeature(page).encode())?,
                2 => self.receive(&Control::SetClientFeature(page).encode())?,
                3 => {
                    let buffer = Remote { addr: u64::from(b) << 56, len: number as u64, key: 1 };
                    self.receive(&Control::RegisterXferMemory(buffer).encode())?;
                }
                4 => {
                    self.ledger.immediate(number as u32)?;
                    self.unread += number;
                }
                5 => self.read(number),
                6 => self.write(number, usize::MAX, choice & 0x10 == 0),
                7 => self.write(number, b.into(), choice & 0x10 == 0),
                8 => drop(self.ledger.ask(page.select)),
                9 => self.ledger.choose(page),
                10 if self.ledger.take_keepalive() => self.ledger.receive_used(),
                11.. if !self.ledger.outbox.is_empty() => self.ledger.control_sent(),
                _ => {}
            }
        }
        Ok(())
    }

    fn receive(&mut self, bytes: &[u8]) -> Result<(), Violation> {
        self.ledger.control(bytes)?;
        let message = Control::decode(bytes).expect("the ledger took it");
        assert_eq!(Control::decode(&message.encode()), Ok(message));
        if let Control::RegisterXferMemory(buffer) = message {
            assert_eq!((self.room.len, self.owed), (0, 0));
            self.room = buffer;
        }
        Ok(())
    }

    fn read(&mut self, limit: usize) {
        let next = self.ledger.inbound.consume(limit);
        assert!(next.end <= RX.len as usize);
        assert_eq!(next.len(), limit.min(self.unread));
        self.unread -= next.len();
        if !next.is_empty() && self.ledger.inbound.is_used_up() {
            self.ledger.offer(RX);
        }
    }

    /// The queue pair takes no more than `taken` of the bytes.
    fn write(&mut self, len: usize, taken: usize, last: bool) {
        let outbound = &self.ledger.outbound;
        assert_eq!(
            (outbound.is_full(), outbound.has_unannounced()),
            (self.room.len == 0, self.owed > 0)
        );
        if outbound.is_full() || !self.ledger.has_credit() {
            return;
        }
        let plan = outbound.plan(len, last);
        assert_eq!(plan.to, Remote { len: self.room.len.min(len as u64), ..self.room });
        let is_due = last || plan.to.len == self.room.len;
        assert_eq!(plan.immediate.map(u64::from), is_due.then_some(self.owed + plan.to.len));

        let count = plan.to.len.min(taken as u64);
        self.room =
            Remote { addr: self.room.addr + count, len: self.room.len - count, ..self.room };
        self.owed += count;
        if self.ledger.outbound.wrote(&plan, count as usize) {
            self.owed = 0;
            self.ledger.receive_used();
        }
    }
}

struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn take(&mut self, len: usize) -> &'a [u8] {
        self.0.split_off(..len.min(self.0.len())).unwrap_or_default()
    }

    /// Zero after the end.
    fn byte(&mut self) -> u8 {
        self.take(1).first().copied().unwrap_or(0)
    }
}
