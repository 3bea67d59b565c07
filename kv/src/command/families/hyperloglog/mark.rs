//! What an element leaves in a sketch.

const REGISTER_BITS: u32 = 14;
pub(super) const REGISTERS: usize = 1 << REGISTER_BITS;

/// The rank of a hash that has only zeros besides its register.
pub(super) const MAX_RANK: usize = (u64::BITS - REGISTER_BITS) as usize + 1;

/// A register keeps the highest rank that it has been marked with. Each is half as likely as the last.
#[derive(Clone, Copy, Debug)]
pub(super) struct Mark {
    pub(super) register: usize,
    pub(super) rank: u8,
}

impl Mark {
    #[inline]
    pub(super) fn of(element: &[u8]) -> Self {
        let hash = murmur(element);
        let zeros = (hash >> REGISTER_BITS).trailing_zeros().min(MAX_RANK as u32 - 1);
        Self { register: hash as usize % REGISTERS, rank: zeros as u8 + 1 }
    }

    /// The marks that make up `registers`, in order.
    pub(super) fn all_in(registers: &[u8; REGISTERS]) -> impl Iterator<Item = Self> {
        let marks = registers.iter().enumerate().map(|(register, &rank)| Self { register, rank });
        marks.filter(|mark| mark.rank > 0)
    }
}

/// Austin Appleby's MurmurHash64A, with the seed that the format prescribes.
#[inline]
fn murmur(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    let scramble = |word: u64| word.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |word: u64| word ^ (word >> 47);

    let (words, tail) = bytes.as_chunks();
    let mut hash = words.iter().fold(SEED ^ scramble(bytes.len() as u64), |hash, &word| {
        scramble(hash ^ scramble(fold(scramble(u64::from_le_bytes(word)))))
    });
    if !tail.is_empty() {
        hash = scramble(hash ^ tail.iter().rfold(0, |word, &byte| (word << 8) | u64::from(byte)));
    }
    fold(scramble(fold(hash)))
}
