//! Numbers as Valkey reads and writes them.

use std::fmt;
use std::io::Write;

/// Parses an integer in the only form that Valkey accepts: no `+`, space, leading zero or `-0`.
///
/// ```
/// use rdma_kv_protocol::resp::parse_integer;
///
/// assert_eq!(parse_integer(b"-42"), Some(-42));
/// assert_eq!(parse_integer(b"042"), None);
/// ```
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (sign, digits) = match text {
        b"0" => return Some(0),
        [b'1'..=b'9', ..] => (1, text),
        [b'-', b'1'..=b'9', ..] => (-1, &text[1..]),
        _ => return None,
    };
    digits.iter().try_fold(0_i64, |number, &byte| {
        let digit = char::from(byte).to_digit(10)?;
        number.checked_mul(10)?.checked_add(sign * i64::from(digit))
    })
}

/// Room for the longest double: a sign, 17 digits, and 7 zeros or an exponent.
pub(super) type DoubleBuffer = [u8; 32];

/// Writes the fewest digits that read back as `value`, in the notation that Valkey would choose.
pub(super) fn format_double(value: f64, buffer: &mut DoubleBuffer) -> &[u8] {
    /// Whole numbers up to this size are written with all their digits.
    const EXACT: f64 = (1_u64 << 62) as f64;

    if value.is_nan() {
        return b"nan";
    } else if value.is_infinite() || value == 0.0 {
        return print(buffer, format_args!("{value}"));
    } else if value.abs() <= EXACT && value.fract() == 0.0 {
        return print(buffer, format_args!("{}", value as i64));
    }

    let mut scratch = DoubleBuffer::default();
    let scientific = str::from_utf8(print(&mut scratch, format_args!("{value:e}")));
    let (mantissa, exponent) = scientific
        .ok()
        .and_then(|text| text.split_once('e'))
        .and_then(|(mantissa, exponent)| Some((mantissa, exponent.parse::<i32>().ok()?)))
        .expect("a finite number has an exponent");
    let digits = mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
    let plain = match exponent + 1 - digits {
        // The power of ten of the last digit.
        -6..=7 => true,
        ..-6 => exponent.abs() < 4,
        8.. => false,
    };
    if plain {
        print(buffer, format_args!("{value}"))
    } else {
        print(buffer, format_args!("{mantissa}e{exponent:+}"))
    }
}

fn print<'a>(buffer: &'a mut DoubleBuffer, text: fmt::Arguments<'_>) -> &'a [u8] {
    let mut free = &mut buffer[..];
    free.write_fmt(text).expect("the buffer holds any double");
    let len = size_of::<DoubleBuffer>() - free.len();
    &buffer[..len]
}
