//! What a node may announce about itself.
//!
//! These texts end up in `nodes.conf`, `CLUSTER NODES`, redirects and the log, so none may hold a
//! separator or a control character. The empty text is valid, and means that nothing is announced.

use crate::limits::{MAX_IP_LEN, MAX_NAME_LEN};

/// Why a text cannot be announced.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidText(&'static str);

/// Checks a value of `cluster-announce-hostname`.
pub fn check_hostname(text: &str) -> Result<(), InvalidText> {
    require(text.len() <= MAX_NAME_LEN, "Hostnames must be less than 256 characters")?;
    require(
        text.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-' || c == b'.'),
        "Hostnames may only contain alphanumeric characters, hyphens or dots",
    )
}

/// Checks a value of `cluster-announce-human-nodename`.
pub fn check_nodename(text: &str) -> Result<(), InvalidText> {
    require(text.len() <= MAX_NAME_LEN, "Node names must be less than 256 characters")?;
    require(is_plain(text), "Announced human node name contained invalid character")
}

/// Checks a value of `availability-zone`.
pub fn check_zone(text: &str) -> Result<(), InvalidText> {
    require(text.len() <= MAX_NAME_LEN, "Availability zones must be less than 256 characters")?;
    require(is_plain(text), "Availability zone contained invalid character")
}

/// Checks a value of `cluster-announce-ip`. As in Valkey, it may be a short hostname.
pub fn check_ip(text: &str) -> Result<(), InvalidText> {
    require(text.len() <= MAX_IP_LEN, "cluster-announce-ip is too long")?;
    require(is_plain(text), "cluster-announce-ip contains invalid character")
}

/// The text if it passes the check, and otherwise nothing.
pub(crate) fn or_empty(text: &str, check: fn(&str) -> Result<(), InvalidText>) -> &str {
    if check(text).is_ok() { text } else { "" }
}

fn is_plain(text: &str) -> bool {
    text.chars().all(|c| match c {
        '-'..=':' | 'A'..='Z' | '_'..='z' => true,
        _ => !c.is_ascii() && !c.is_control() && !c.is_whitespace(),
    })
}

fn require(holds: bool, otherwise: &'static str) -> Result<(), InvalidText> {
    if holds { Ok(()) } else { Err(InvalidText(otherwise)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_check_lets_a_separator_through() {
        for check in [check_hostname, check_nodename, check_zone, check_ip] {
            assert_eq!((check(""), check("node-1.example")), (Ok(()), Ok(())));
            for bad in " \t\r\n\0,=@[\"'\\\x1b\x7f\u{85}\u{2028}".chars() {
                assert!(check(&format!("a{bad}b")).is_err(), "{bad:?}");
            }
            assert!(check(&"a".repeat(MAX_NAME_LEN + 1)).is_err());
        }
        assert_eq!((check_ip("fe80::1"), check_nodename("zürich_1")), (Ok(()), Ok(())));
        assert!(check_ip(&"a".repeat(MAX_IP_LEN + 1)).is_err());
    }
}
