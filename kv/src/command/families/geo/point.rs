//! Places on the Earth, which is taken to be a sphere, and the distances between them.

use super::grid::{LATITUDES, LONGITUDES};
use crate::command::args::Keyword;
use crate::command::families::sorted_set::score;
use crate::command::{Error, Result};

/// In metres.
pub(super) const EARTH_RADIUS: f64 = 6_372_797.560_856;

/// In degrees.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Point {
    pub(super) longitude: f64,
    pub(super) latitude: f64,
}

impl Point {
    pub(super) fn parse(longitude: &[u8], latitude: &[u8]) -> Result<Self> {
        let (longitude, latitude) =
            score::parse(longitude).zip(score::parse(latitude)).ok_or(Error::NOT_FLOAT)?;
        Some(Self { longitude, latitude }).filter(|point| point.is_on_grid()).ok_or_else(|| {
            Error::text(format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
        })
    }

    /// The grid stops short of the poles.
    pub(super) fn is_on_grid(self) -> bool {
        LONGITUDES.contains(self.longitude) && LATITUDES.contains(self.latitude)
    }

    /// The metres along a great circle, by the haversine formula.
    pub(super) fn distance(self, other: Self) -> f64 {
        let half_sine = |from: f64, to: f64| ((to.to_radians() - from.to_radians()) / 2.0).sin();
        let across = half_sine(self.longitude, other.longitude);
        if across.abs() <= 1e-15 {
            return self.north_south_distance(other);
        }
        let along = half_sine(self.latitude, other.latitude);
        let narrowing = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        let haversine = along * along + narrowing * across * across;
        // Rounding can take opposite points beyond 1.
        2.0 * EARTH_RADIUS * haversine.sqrt().min(1.0).asin()
    }

    /// The metres between their parallels.
    pub(super) fn north_south_distance(self, other: Self) -> f64 {
        EARTH_RADIUS * (other.latitude.to_radians() - self.latitude.to_radians()).abs()
    }
}

/// [`f64::to_degrees`] multiplies, which rounds in another way.
pub(super) fn degrees(radians: f64) -> f64 {
    radians / 1_f64.to_radians()
}

/// A unit of length, as its metres.
#[derive(Clone, Copy)]
pub(super) struct Unit(f64);

impl Default for Unit {
    fn default() -> Self {
        Self::METRE
    }
}

impl Unit {
    pub(super) const METRE: Self = Self(1.0);

    pub(super) fn parse(name: &[u8]) -> Result<Self> {
        match Keyword::new(name).get() {
            b"m" => Ok(Self::METRE),
            b"km" => Ok(Self(1000.0)),
            b"ft" => Ok(Self(0.3048)),
            b"mi" => Ok(Self(1609.34)),
            _ => Err(Error::Fixed("ERR unsupported unit provided. please use M, KM, FT, MI")),
        }
    }

    pub(super) fn metres(self, length: f64) -> f64 {
        length * self.0
    }

    pub(super) fn measure(self, metres: f64) -> f64 {
        metres / self.0
    }
}
