//! From registers to a count, by Otmar Ertl's improved estimator for HyperLogLog sketches.

use std::array;
use std::f64::consts::LOG2_E;

use super::mark::{MAX_RANK, REGISTERS};

/// All that six bits can hold. Only a forged sketch has a rank above [`MAX_RANK`].
const RANKS: usize = 64;

/// How many registers have each rank.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Histogram([u32; RANKS]);

impl Histogram {
    pub(super) fn new() -> Self {
        Self([0; RANKS])
    }

    pub(super) fn of_registers(registers: &[u8; REGISTERS]) -> Self {
        Self::of_groups(registers.as_chunks().0.iter().copied())
    }

    pub(super) fn of_groups(groups: impl Iterator<Item = [u8; 4]>) -> Self {
        // Neighbours often have the same rank, and would wait for each other at one counter.
        let mut lanes = [[0; RANKS]; 4];
        for ranks in groups {
            for (lane, rank) in lanes.iter_mut().zip(ranks) {
                lane[usize::from(rank) % RANKS] += 1;
            }
        }
        Self(array::from_fn(|rank| lanes.iter().map(|lane| lane[rank]).sum()))
    }

    pub(super) fn add(&mut self, rank: u8, registers: usize) {
        self.0[usize::from(rank)] += registers as u32;
    }

    pub(super) fn estimate(&self) -> i64 {
        const ALL: f64 = REGISTERS as f64;
        let with = |rank: usize| f64::from(self.0[rank]);

        let saturated = ALL * tau(1.0 - with(MAX_RANK) / ALL);
        let marked = (1..MAX_RANK).rfold(saturated, |sum, rank| (sum + with(rank)) / 2.0);
        (LOG2_E / 2.0 * ALL * ALL / (marked + ALL * sigma(with(0) / ALL))).round() as i64
    }
}

/// The correction for empty registers: x + Σ x^(2^k) · 2^(k-1), for k from 1.
fn sigma(x: f64) -> f64 {
    let (mut power, mut weight) = (x, 0.5);
    converge(x, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// The correction for saturated registers: (1 - x - Σ (1 - x^(2^-k))² · 2^-k) / 3, for k from 1.
fn tau(x: f64) -> f64 {
    let (mut root, mut weight) = (x, 1.0);
    let sum = converge(1.0 - x, || {
        (root, weight) = (root.sqrt(), weight / 2.0);
        -((1.0 - root) * (1.0 - root) * weight)
    });
    sum / 3.0
}

/// Adds terms until they make no difference. A series that diverges stops at infinity.
fn converge(mut sum: f64, mut term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}
