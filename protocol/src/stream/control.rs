//! The four control messages. There is no I/O in here.

use rdma_kv_runtime::fabric::Remote;

use super::Violation;

/// Every control message has this length.
pub(super) const LEN: usize = 32;

/// One page of feature bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Features {
    pub(super) select: u16,
    pub(super) bits: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Control {
    /// From the client a question, and from the server its answer.
    GetServerFeature(Features),
    SetClientFeature(Features),
    Keepalive,
    /// The sender's RX buffer, which is shorter than 4 GiB.
    RegisterXferMemory(Remote),
}

impl Control {
    pub(super) fn encode(self) -> [u8; LEN] {
        let (opcode, select, address, last): (u16, _, _, _) = match self {
            Self::GetServerFeature(page) => (0, page.select, 0, page.bits),
            Self::SetClientFeature(page) => (1, page.select, 0, page.bits),
            Self::Keepalive => (2, 0, 0, 0),
            Self::RegisterXferMemory(rx) => (3, 0, rx.addr, rx.len << 32 | u64::from(rx.key)),
        };
        let mut bytes = [0; LEN];
        bytes[..2].copy_from_slice(&opcode.to_be_bytes());
        bytes[2..4].copy_from_slice(&select.to_be_bytes());
        bytes[16..24].copy_from_slice(&address.to_be_bytes());
        bytes[24..].copy_from_slice(&last.to_be_bytes());
        bytes
    }

    /// Reserved bytes may hold anything.
    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Violation> {
        let (&[first, _, address, last], []) = bytes.as_chunks::<8>() else {
            return Err(Violation::Length(bytes.len()));
        };
        let [first, addr, last] = [first, address, last].map(u64::from_be_bytes);
        let page = Features { select: (first >> 32) as u16, bits: last };
        match (first >> 48) as u16 {
            0 => Ok(Self::GetServerFeature(page)),
            1 => Ok(Self::SetClientFeature(page)),
            2 => Ok(Self::Keepalive),
            3 => Ok(Self::RegisterXferMemory(Remote { addr, len: last >> 32, key: last as u32 })),
            opcode => Err(Violation::Opcode(opcode)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wire(head: &[u8], tail: &[u8]) -> Vec<u8> {
        [head, &vec![0; LEN - head.len() - tail.len()], tail].concat()
    }

    #[test]
    fn fields_are_where_the_protocol_puts_them() {
        let page = Features { select: 0x0a0b, bits: 0x0102_0304_0506_0708 };
        let bits = [1, 2, 3, 4, 5, 6, 7, 8];
        let rx = Remote { addr: 0x1112_1314_1516_1718, len: 0x2122_2324, key: 0x3132_3334 };
        let rx_bytes = b"\x11\x12\x13\x14\x15\x16\x17\x18\x21\x22\x23\x24\x31\x32\x33\x34";
        for (message, bytes) in [
            (Control::GetServerFeature(page), wire(&[0, 0, 0x0a, 0x0b], &bits)),
            (Control::SetClientFeature(page), wire(&[0, 1, 0x0a, 0x0b], &bits)),
            (Control::Keepalive, wire(&[0, 2], &[])),
            (Control::RegisterXferMemory(rx), wire(&[0, 3], rx_bytes)),
        ] {
            assert_eq!(message.encode()[..], bytes);
            assert_eq!(Control::decode(&bytes), Ok(message));
        }
    }

    #[test]
    fn other_lengths_and_opcodes_are_refused() {
        for len in (0..=64).filter(|&len| len != LEN) {
            assert_eq!(Control::decode(&vec![0; len]), Err(Violation::Length(len)));
        }
        assert_eq!(Control::decode(&wire(&[0, 4], &[])), Err(Violation::Opcode(4)));
        assert_eq!(Control::decode(&wire(&[3, 0], &[])), Err(Violation::Opcode(0x300)));
    }
}
