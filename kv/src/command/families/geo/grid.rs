//! Cutting the map into cells.
//!
//! At each *level* both axes are halved again. A cell's number takes its bits from its column and its
//! row in turn, so the finest cells within any coarser one have consecutive numbers.

use std::ops::Range;

use super::point::Point;

/// The level whose numbers are scores. They have 52 bits, which a double holds exactly.
pub(super) const FINEST: u32 = 26;

pub(super) const LONGITUDES: Axis = Axis { limit: 180.0 };
/// As far as the square map of the Web Mercator projection goes.
pub(super) const LATITUDES: Axis = Axis { limit: 85.051_128_78 };

/// The degrees from `-limit` to `limit`.
#[derive(Clone, Copy)]
pub(super) struct Axis {
    limit: f64,
}

impl Axis {
    pub(super) fn contains(self, degrees: f64) -> bool {
        degrees.abs() <= self.limit
    }

    /// The limit itself is in a step of its own, just beyond the last.
    fn step(self, degrees: f64, level: u32) -> u32 {
        ((degrees + self.limit) / (2.0 * self.limit) * f64::from(1 << level)) as u32
    }

    #[inline]
    fn span(self, step: u32, level: u32) -> Range<f64> {
        let edge = |step: f64| step / f64::from(1 << level) * (2.0 * self.limit) - self.limit;
        edge(step.into())..edge(f64::from(step) + 1.0)
    }

    #[inline]
    fn middle(self, span: Range<f64>) -> f64 {
        ((span.start + span.end) / 2.0).clamp(-self.limit, self.limit)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

impl Cell {
    pub(super) fn around(point: Point, level: u32) -> Self {
        let column = LONGITUDES.step(point.longitude, level);
        Self { column, row: LATITUDES.step(point.latitude, level), level }
    }

    /// The cell so many columns east and rows north. Both axes wrap around.
    pub(super) fn shifted(self, east: i32, north: i32) -> Self {
        let shift = |step: u32, by| match by {
            0 => step,
            _ => step.wrapping_add_signed(by) % (1 << self.level),
        };
        Self { column: shift(self.column, east), row: shift(self.row, north), ..self }
    }

    pub(super) fn longitudes(self) -> Range<f64> {
        LONGITUDES.span(self.column, self.level)
    }

    pub(super) fn latitudes(self) -> Range<f64> {
        LATITUDES.span(self.row, self.level)
    }

    /// Those of the members within it.
    pub(super) fn scores(self) -> Range<f64> {
        let score = |number: u64| (number << (2 * (FINEST - self.level))) as f64;
        score(self.number())..score(self.number() + 1)
    }

    fn number(self) -> u64 {
        (spread(self.column) << 1) | spread(self.row)
    }
}

pub(super) fn score(point: Point) -> f64 {
    Cell::around(point, FINEST).number() as f64
}

/// The middle of a score's cell. `ZADD` can give a member any score, and each is somewhere on the grid.
#[inline]
pub(super) fn position(score: f64) -> Point {
    let number = score as u64;
    let cell = Cell { column: gather(number >> 1), row: gather(number), level: FINEST };
    Point {
        longitude: LONGITUDES.middle(cell.longitudes()),
        latitude: LATITUDES.middle(cell.latitudes()),
    }
}

/// The standard geohash, whose grid reaches the poles. There are bits for only ten of its characters.
pub(super) fn geohash(point: Point) -> [u8; 11] {
    const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
    let row = Axis { limit: 90.0 }.step(point.latitude, FINEST);
    let number = Cell { row, ..Cell::around(point, FINEST) }.number();
    let mut text = [ALPHABET[0]; 11];
    for (character, shift) in text.iter_mut().zip((2..2 * FINEST).step_by(5).rev()) {
        *character = ALPHABET[(number >> shift) as usize % ALPHABET.len()];
    }
    text
}

/// Entry `n` has alternate runs of `2^n` ones and zeros, from the low end.
const STRIPES: [u64; 6] = {
    let (mut stripes, mut n) = ([0; 6], 0);
    while n < stripes.len() {
        stripes[n] = u64::MAX / ((1 << (1 << n)) + 1);
        n += 1;
    }
    stripes
};

/// Moves bit `n` to bit `2n`.
fn spread(bits: u32) -> u64 {
    (0..5).rfold(bits.into(), |bits: u64, n| (bits | (bits << (1 << n))) & STRIPES[n])
}

/// Moves bit `2n` to bit `n`, and drops the odd bits.
#[inline]
fn gather(bits: u64) -> u32 {
    (0..5).fold(bits & STRIPES[0], |bits, n| (bits | (bits >> (1 << n))) & STRIPES[n + 1]) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_score_keeps_a_position_to_half_a_metre_and_within_its_cells() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let (longitude, latitude) = (random.f64() * 360.0 - 180.0, random.f64() * 170.0 - 85.0);
            let point = Point { longitude, latitude };
            assert!(position(score(point)).distance(point) < 0.5, "{point:?}");
            let cell = Cell::around(point, random.u32(1..=FINEST));
            assert!(cell.scores().contains(&score(point)), "{point:?} in {cell:?}");
        }
    }

    #[test]
    fn every_score_is_on_the_grid() {
        for score in [f64::NEG_INFINITY, -1.0, 0.5, 1e16, 1e19, f64::INFINITY] {
            assert!(position(score).is_on_grid(), "{score}");
        }
    }
}
