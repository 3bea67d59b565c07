//! Sketches against plain registers, and against damage.

use fastrand::Rng;

use super::estimate::Histogram;
use super::mark::{MAX_RANK, Mark, REGISTERS};
use super::sketch::{Form, Sketch};

/// Marks that crowd into a few places, so that runs are split and joined.
fn marks(random: &mut Rng) -> Vec<Mark> {
    let width = random.choice([8, 200, REGISTERS]).unwrap();
    let first = random.choice([0, (REGISTERS - width) / 2, REGISTERS - width]).unwrap();
    let highest = random.choice([1, 3, 32, 33, MAX_RANK as u8]).unwrap();
    let count = random.usize(..600);
    let mark = |_| Mark { register: first + random.usize(..width), rank: random.u8(1..=highest) };
    (0..count).map(mark).collect()
}

fn sketch_of(marks: &[Mark], max_sparse: usize) -> Sketch<'static> {
    let mut sketch = Sketch::empty();
    marks.iter().for_each(|&mark| sketch.raise(mark, max_sparse).unwrap());
    sketch
}

#[test]
fn each_register_keeps_its_highest_rank_in_either_form() {
    for seed in 0..150 {
        let mut random = Rng::with_seed(seed);
        let (marks, max_sparse) = (marks(&mut random), random.choice([100, 3000]).unwrap());
        let (sketch, mut registers) = (sketch_of(&marks, max_sparse), [0; REGISTERS]);
        marks.iter().for_each(|it| registers[it.register] = it.rank.max(registers[it.register]));

        assert!(sketch.registers().unwrap() == registers, "seed {seed}");
        assert_eq!(sketch.histogram().unwrap(), Histogram::of_registers(&registers), "seed {seed}");
        assert!(sketch.form() == Form::Dense || sketch.into_bytes().len() <= max_sparse);
    }
}

#[test]
fn damage_is_reported_by_every_reader_or_by_none() {
    let (mut refused, mut accepted) = (0, 0);
    for seed in 0..600 {
        let mut random = Rng::with_seed(seed);
        let mut bytes = sketch_of(&marks(&mut random), 3000).into_bytes();
        let at = random.usize(..bytes.len());
        match random.u8(..4) {
            0 => bytes.truncate(at),
            1 => bytes.extend([random.u8(..)].repeat(random.usize(1..40))),
            2 => bytes[at] = random.u8(..),
            _ => random.fill(&mut bytes[at..]),
        }
        let Ok(mut sketch) = Sketch::parse(&bytes) else { continue };
        let count = sketch.histogram().map(|histogram| histogram.estimate());
        assert_eq!(sketch.registers().is_ok(), count.is_ok(), "seed {seed}");
        for mark in marks(&mut random).into_iter().take(20) {
            assert!(sketch.raise(mark, 3000).is_ok() || count.is_err(), "seed {seed}");
        }
        assert_eq!(sketch.histogram().is_ok(), count.is_ok(), "seed {seed}");
        assert!(sketch.into_bytes().len() < 13_000, "seed {seed}");
        *if count.is_ok() { &mut accepted } else { &mut refused } += 1;
    }
    assert!(refused > 100 && accepted > 50, "{refused} refused, {accepted} accepted");
}

#[test]
fn no_rank_makes_an_estimate_fail() {
    let estimate = |rank| Histogram::of_registers(&[rank; REGISTERS]).estimate();
    assert_eq!([0, 1, 63].map(estimate), [0, 23_637, i64::MAX]);
    assert!((0..64).map(estimate).is_sorted());
}
