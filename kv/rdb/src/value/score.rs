//! Scores that are written in digits. Valkey reads them as far as they look like a number.

/// One that stands on its own. NaN if it is no number.
pub(super) fn plain(text: &[u8]) -> f64 {
    let text = text.trim_ascii_start();
    // Valkey would read it as hexadecimal, which no server has ever written.
    let is_hexadecimal = text.windows(2).take(2).any(|it| it.eq_ignore_ascii_case(b"0x"));
    leading_number(text).filter(|_| !is_hexadecimal).unwrap_or(f64::NAN)
}

/// One from a ziplist or a listpack. Zero if it is no number.
pub(crate) fn packed(text: &[u8]) -> f64 {
    leading_number(text).unwrap_or(0.0)
}

fn leading_number(text: &[u8]) -> Option<f64> {
    let is_at = |at: usize, any_of: &[u8]| text.get(at).is_some_and(|it| any_of.contains(it));
    let past_sign = |at: usize| at + usize::from(is_at(at, b"+-"));
    let past_digits =
        |at: usize| at + text[at..].iter().take_while(|it| it.is_ascii_digit()).count();

    let whole = past_digits(past_sign(0));
    let fraction = if is_at(whole, b".") { past_digits(whole + 1) } else { whole };
    let exponent =
        if is_at(fraction, b"eE") { past_digits(past_sign(fraction + 1)) } else { fraction };
    let ends = [exponent, fraction, past_sign(0) + b"inf".len()];
    ends.into_iter().find_map(|end| str::from_utf8(text.get(..end)?).ok()?.parse().ok())
}
