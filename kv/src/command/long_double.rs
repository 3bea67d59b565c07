//! The numbers of `INCRBYFLOAT`.
//!
//! Valkey adds in C's `long double` and prints 17 decimals, which is why 0.1 + 0.2 is 0.3 there.
//! This is the 80-bit format that it gets on x86-64, in software, on every platform.

use std::fmt::{self, Display, Write};

use rustc_apfloat::ieee::X87DoubleExtended as Extended;
use rustc_apfloat::{Float, Round, Status};

/// Valkey's limit on the text of a number. The largest has 4,933 digits.
const MAX_TEXT: usize = 5 * 1024 - 1;

const DECIMALS: usize = 17;

/// A number that may be infinite, but is never NaN.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LongDouble(Extended);

impl LongDouble {
    pub(crate) const ZERO: Self = Self(Extended::ZERO);

    /// Reads all of `text` as `strtold` does, but refuses spaces, NaN, and what is out of range.
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() <= MAX_TEXT)?;
        let magnitude = text.strip_prefix(['+', '-']).unwrap_or(text).to_ascii_lowercase();
        let magnitude = match magnitude.as_str() {
            "inf" | "infinity" => Extended::INFINITY,
            _ => parse_finite(magnitude)?,
        };
        Some(Self(if text.starts_with('-') { -magnitude } else { magnitude }))
    }

    /// The nearest `f64`.
    pub(crate) fn to_f64(self) -> f64 {
        let double: rustc_apfloat::ieee::Double =
            rustc_apfloat::FloatConvert::convert(self.0, &mut false).value;
        f64::from_bits(double.to_bits() as u64)
    }

    /// The sum, if it is finite.
    pub(crate) fn checked_add(self, other: Self) -> Option<Self> {
        Some(Self((self.0 + other.0).value)).filter(|sum| sum.0.is_finite())
    }
}

fn parse_finite(mut text: String) -> Option<Extended> {
    let (number, radix, mark) =
        text.strip_prefix("0x").map_or((&*text, 10, 'e'), |hex| (hex, 16, 'p'));
    let (mantissa, exponent) = number.split_once(mark).unwrap_or((number, "0"));
    let digits = |text: &str, radix| !text.is_empty() && text.chars().all(|c| c.is_digit(radix));
    if !digits(&mantissa.replacen('.', "", 1), radix)
        || !digits(exponent.strip_prefix(['+', '-']).unwrap_or(exponent), 10)
    {
        return None;
    }
    if radix == 16 && !number.contains(mark) {
        text.push_str("p0");
    }
    let parsed = Extended::from_str_r(&text, Round::NearestTiesToEven).ok()?;
    let vanished = parsed.value.is_zero() && parsed.status.contains(Status::UNDERFLOW);
    (parsed.value.is_finite() && !vanished).then_some(parsed.value)
}

/// A finite number, rounded to 17 decimals, with no exponent and no trailing zeros.
impl Display for LongDouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The number is `mantissa * 2^exponent`: 64 bits, under 15 bits of biased exponent.
        let bits = self.0.to_bits();
        let (mantissa, exponent) = (bits as u64, (bits >> 64) as i32 % (1 << 15) - 16383 - 63);
        let sign = if self.0.is_negative() { "-" } else { "" };
        if exponent >= 0 {
            f.write_str(sign)?;
            return write_doubled(f, mantissa, exponent.unsigned_abs());
        }
        let unit = 10u128.pow(DECIMALS as u32);
        let scaled = halve_to_even(u128::from(mantissa) * unit, exponent.unsigned_abs());
        if scaled == 0 {
            return f.write_char('0');
        }
        let text = format!("{sign}{}.{:0DECIMALS$}", scaled / unit, scaled % unit);
        f.write_str(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

/// `value / 2^times` for a `times` of 1 or more, with ties rounded to even.
fn halve_to_even(value: u128, times: u32) -> u128 {
    let Some(quotient) = value.checked_shr(times) else { return 0 };
    let (remainder, half) = (value - (quotient << times), 1 << (times - 1));
    quotient + u128::from(remainder > half || (remainder == half && quotient % 2 == 1))
}

/// Writes `value * 2^times`, which may have thousands of digits.
fn write_doubled(f: &mut fmt::Formatter<'_>, value: u64, mut times: u32) -> fmt::Result {
    const LIMB_DIGITS: usize = 20;
    const LIMB: u128 = 10u128.pow(LIMB_DIGITS as u32);
    /// A limb doubled this often still fits.
    const STRIDE: u32 = 60;

    let mut limbs = vec![u128::from(value)];
    while times > 0 {
        let stride = times.min(STRIDE);
        times -= stride;
        let mut carry = 0;
        for limb in &mut limbs {
            let product = (*limb << stride) + carry;
            (carry, *limb) = (product / LIMB, product % LIMB);
        }
        limbs.extend((carry > 0).then_some(carry));
    }
    limbs.iter().rev().enumerate().try_for_each(|(index, limb)| {
        write!(f, "{limb:0width$}", width = if index == 0 { 1 } else { LIMB_DIGITS })
    })
}
