//! The text of scores.

/// Reads a decimal number or an infinity, but not one too large or too small for an `f64`.
pub(in crate::command::families) fn parse(text: &[u8]) -> Option<f64> {
    let score = nearest(text)?;
    // Only a number without such digits is really zero or infinite.
    let mut mantissa = text.iter().take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'));
    let is_lost =
        (score == 0.0 || score.is_infinite()) && mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (!is_lost).then_some(score)
}

/// As [`parse`], but a number out of range becomes zero or an infinity.
pub(super) fn nearest(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok().filter(|score: &f64| !score.is_nan())
}

/// Rounds to 17 significant digits, in the notation of C's `%.17g`.
pub(super) fn in_full(score: f64) -> String {
    const DIGITS: i32 = 17;
    fn trim(text: &str) -> &str {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }
    }

    let scientific = format!("{score:.*e}", DIGITS as usize - 1);
    match scientific.split_once('e').and_then(|(head, tail)| Some((head, tail.parse().ok()?))) {
        None => scientific,
        Some((_, exponent @ -4..DIGITS)) => {
            trim(&format!("{score:.*}", (DIGITS - 1 - exponent) as usize)).into()
        }
        Some((mantissa, exponent)) => format!("{}e{exponent:+03}", trim(mantissa)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_double_can_hold_is_a_score() {
        for (text, score) in
            [("+.5", 0.5), ("0e9", 0.0), ("5e-324", 5e-324), ("INF", f64::INFINITY)]
        {
            assert_eq!(parse(text.as_bytes()), Some(score), "{text}");
        }
        for text in ["", " 1", "1 ", "nan", "-NaN", "1e999", "1e-999", "0x10", "1e"] {
            assert_eq!(parse(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn seventeen_digits_lose_their_trailing_zeros() {
        let shown = [0.0, 100.0, -2.5, 0.1, 1e16, 1e17, 1e-5, f64::NEG_INFINITY].map(in_full);
        assert_eq!(
            shown.join(" "),
            "0 100 -2.5 0.10000000000000001 10000000000000000 1e+17 1.0000000000000001e-05 -inf"
        );
    }
}
