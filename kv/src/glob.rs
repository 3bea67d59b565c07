//! Valkey's glob patterns: `*`, `?`, `[a-z]`, `[^a]`, and `\` to escape. Floor 1.

use rdma_kv_protocol::internal::{hash_tag, slot_of};

/// Whether `pattern` matches all of `text`, in at most `pattern.len() * text.len()` steps.
pub(crate) fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    // Only the last `*` ever has to match more: what follows it, and where that was last tried.
    let mut retry = None;
    while let Some((&byte, text_after)) = text.split_first() {
        if pattern == b"*" {
            return true;
        } else if let [b'*', rest @ ..] = pattern {
            pattern = rest;
            retry = Some((pattern, text));
        } else if let Some(rest) = match_byte(pattern, byte) {
            (pattern, text) = (rest, text_after);
        } else if let Some((after_star, tried)) = retry {
            (pattern, text) = (after_star, &tried[1..]);
            retry = Some((pattern, text));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// What follows the first element of `pattern`, if that element matches `byte`.
fn match_byte(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (matched, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (member, rest) = match_class(class, byte);
            (!member, rest)
        }
        [b'[', class @ ..] => match_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    matched.then_some(rest)
}

/// Whether `byte` is in a class, and what follows the class. The end of the pattern closes it too.
fn match_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut member = false;
    loop {
        let (low, high, rest) = match class {
            [] => return (member, class),
            [b']', rest @ ..] => return (member, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        member |= (*low..=*high).contains(&byte);
        class = rest;
    }
}

/// The slot of a cluster that has every key which could match, if there is such a slot.
pub(crate) fn only_slot(pattern: &[u8]) -> Option<u16> {
    let literal = pattern.split(|byte| b"*?[\\".contains(byte)).next()?;
    (literal.len() == pattern.len() || hash_tag(literal).is_some()).then(|| slot_of(literal))
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn patterns() {
        let hostile = "a*".repeat(50) + "b";
        for (pattern, yes, no) in [
            ("", "", "a"),
            ("h?llo", "hello", "hllo"),
            ("*port", "rdma-port", "ports"),
            ("a*b*c", "abbxbc", "abbxb"),
            ("[a-c]x", "bx", "dx"),
            ("[c-a]", "b", "d"),
            ("[^ab]", "c", "a"),
            (r"[\]]", "]", r"\"),
            (r"\*", "*", "a"),
            ("[ab", "a", "c"),
            (r"a\", r"a\", "a"),
            (&hostile, &("a".repeat(99) + "b"), &"a".repeat(100)),
        ] {
            assert!(matches(pattern.as_bytes(), yes.as_bytes()), "{pattern} {yes}");
            assert!(!matches(pattern.as_bytes(), no.as_bytes()), "{pattern} {no}");
        }
    }
}
