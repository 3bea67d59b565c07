//! Writing distances and coordinates, with integer arithmetic. The standard formatter would take
//! longer than the search.

use rdma_kv_protocol::resp::Version;

use super::point::Point;
use crate::buffer::Reply;

/// Writes a string with four decimals.
pub(super) fn write_distance(distance: f64, reply: &mut Reply) {
    reply.bulk(Decimal::new(false, (distance * 1e4).round_ties_even() as u64, 4).text());
}

/// Writes an array of two doubles with up to 17 decimals.
pub(super) fn write_point(point: Point, reply: &mut Reply) {
    reply.array(2);
    for decimal in [point.longitude, point.latitude].map(Decimal::of_coordinate) {
        match reply.version() {
            Version::Resp2 => reply.bulk(decimal.trimmed()),
            Version::Resp3 => {
                for part in [b",", decimal.trimmed(), b"\r\n"] {
                    reply.get_mut().extend_from_slice(part);
                }
            }
        }
    }
}

/// Text at the end of a buffer that has room for any `u64`, a point and a sign.
struct Decimal {
    buffer: [u8; Self::ROOM],
    start: usize,
}

impl Decimal {
    const ROOM: usize = 22;

    /// The number that is `units` of its last decimal place.
    fn new(is_negative: bool, units: u64, places: usize) -> Self {
        let mut digits = itoa::Buffer::new();
        let digits = digits.format(units).as_bytes();
        let (whole, fraction) = digits.split_at(digits.len().saturating_sub(places));
        let (mut buffer, point) = ([b'0'; Self::ROOM], Self::ROOM - places - 1);
        buffer[Self::ROOM - fraction.len()..].copy_from_slice(fraction);
        buffer[point] = b'.';
        buffer[point - whole.len()..point].copy_from_slice(whole);
        let sign = point - whole.len().max(1) - 1;
        buffer[sign] = b'-';
        Self { buffer, start: sign + usize::from(!is_negative) }
    }

    /// Rounds exactly, and to even. The units of 180 degrees just fit into a `u64`.
    fn of_coordinate(degrees: f64) -> Self {
        const PLACES: u32 = 17;
        const FRACTION_BITS: u32 = f64::MANTISSA_DIGITS - 1;

        let bits = degrees.abs().to_bits();
        let mantissa = (bits % (1 << FRACTION_BITS)) | (1 << FRACTION_BITS);
        // The number is `mantissa / 2^shift`. With a greater shift it rounds to zero just the same.
        let shift = (1023 + FRACTION_BITS - (bits >> FRACTION_BITS) as u32).min(u128::BITS - 1);
        let scaled = u128::from(mantissa) * 10_u128.pow(PLACES);
        let almost_half = (1 << (shift - 1)) - 1;
        let units = ((scaled + almost_half + (scaled >> shift) % 2) >> shift) as u64;
        Self::new(degrees < 0.0 && units > 0, units, PLACES as usize)
    }

    fn text(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    /// Without the zeros that end its fraction, and without the point if that is all of it.
    fn trimmed(&self) -> &[u8] {
        let mut text = self.text();
        while let [rest @ .., b'0'] = text {
            text = rest;
        }
        text.strip_suffix(b".").unwrap_or(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn coordinates_have_the_digits_of_the_standard_formatter() {
        let mut random = fastrand::Rng::with_seed(1);
        let ties = (1..200).map(|n| f64::from(n) / f64::from(1 << 18));
        let others = (0..5000).map(|n| (random.f64() - 0.5) * 360.0 / 10_f64.powi(n % 9));
        for degrees in [0.0, 1e-300, 10.0, 180.0, -180.0].into_iter().chain(ties).chain(others) {
            let expected = format!("{degrees:.17}");
            let expected = expected.trim_end_matches('0').trim_end_matches('.');
            assert_eq!(str::from_utf8(Decimal::of_coordinate(degrees).trimmed()), Ok(expected));
        }
    }
}
