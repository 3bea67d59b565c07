//! The dense form: six bits for each register, from the low bits up. Three bytes hold a group of four.

use super::mark::{Mark, REGISTERS};

pub(super) const LEN: usize = REGISTERS / 4 * 3;

#[inline]
pub(super) fn get(body: &[u8], register: usize) -> u8 {
    unpack(body.as_chunks().0[register / 4])[register % 4]
}

#[inline]
pub(super) fn raise(body: &mut [u8], Mark { register, rank }: Mark) {
    let group = &mut body.as_chunks_mut().0[register / 4];
    let mut ranks = unpack(*group);
    ranks[register % 4] = ranks[register % 4].max(rank);
    *group = pack(ranks);
}

/// The ranks of each group.
pub(super) fn groups(body: &[u8]) -> impl Iterator<Item = [u8; 4]> {
    body.as_chunks().0.iter().copied().map(unpack)
}

pub(super) fn merge_into(body: &[u8], registers: &mut [u8; REGISTERS]) {
    // In two passes, so that the compiler can do the second with vectors.
    let mut own = [[0; 4]; REGISTERS / 4];
    own.iter_mut().zip(groups(body)).for_each(|(slot, ranks)| *slot = ranks);
    registers.iter_mut().zip(own.as_flattened()).for_each(|(rank, &own)| *rank = own.max(*rank));
}

pub(super) fn assign(body: &mut [u8], registers: &[u8; REGISTERS]) {
    let groups = body.as_chunks_mut().0.iter_mut().zip(registers.as_chunks().0);
    groups.for_each(|(group, &ranks)| *group = pack(ranks));
}

#[inline]
fn unpack([a, b, c]: [u8; 3]) -> [u8; 4] {
    let bits = u32::from_le_bytes([a, b, c, 0]);
    let spread = |n: u32| ((bits >> (6 * n)) & 0x3f) << (8 * n);
    (spread(0) | spread(1) | spread(2) | spread(3)).to_le_bytes()
}

#[inline]
fn pack([a, b, c, d]: [u8; 4]) -> [u8; 3] {
    [a | (b << 6), (b >> 2) | (c << 4), (c >> 4) | (d << 2)]
}
