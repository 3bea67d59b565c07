//! The errors by which a node says that it has not run a command, and where or when to try again.

use std::fmt;

use rdma_kv_protocol::internal::SLOTS;

use super::Address;

#[derive(Debug, PartialEq)]
pub(crate) enum Refusal {
    Redirect(Redirect),
    /// The command's keys are on both sides of a migration.
    TryAgain,
    Down,
}

/// `MOVED` or `ASK`.
#[derive(Debug, PartialEq)]
pub struct Redirect {
    pub(crate) slot: u16,
    pub(crate) address: Address,
    /// Whether it holds for one command only, which has to follow `ASKING`.
    pub is_ask: bool,
}

impl Refusal {
    /// Reads an error from a node on the host `here`. It goes by the server's own words and not by the
    /// code alone, since a script that has run may well answer with a `TRYAGAIN` of its own.
    pub(crate) fn parse(error: &[u8], here: &str) -> Option<Self> {
        let (code, rest) = str::from_utf8(error).ok()?.split_once(' ')?;
        match code {
            "MOVED" | "ASK" => {
                let (slot, address) = rest.split_once(' ')?;
                let slot = slot.parse().ok().filter(|&slot| usize::from(slot) < SLOTS)?;
                let (host, port) = address.rsplit_once(':')?;
                let host = host.trim_matches(['[', ']']).as_bytes();
                let address = Address::new(host, port.parse().ok()?, here)?;
                Some(Self::Redirect(Redirect { slot, address, is_ask: code == "ASK" }))
            }
            "TRYAGAIN" => rest.starts_with("Multiple keys request").then_some(Self::TryAgain),
            "CLUSTERDOWN" => ["The cluster is down", "Hash slot not served"]
                .iter()
                .any(|text| rest.starts_with(text))
                .then_some(Self::Down),
            _ => None,
        }
    }
}

impl fmt::Display for Redirect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "slot [{}] located at {}", self.slot, self.address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_node_would_say_is_a_refusal() {
        let parse = |text: &str| Refusal::parse(text.as_bytes(), "here");
        for (text, expected) in [
            ("MOVED 16383 192.0.2.1:7000", "slot [16383] located at 192.0.2.1:7000"),
            ("ASK 0 :7000", "slot [0] located at here:7000"),
            ("MOVED 1 2001:db8::1:7000", "slot [1] located at 2001:db8::1:7000"),
        ] {
            let Some(Refusal::Redirect(redirect)) = parse(text) else { panic!("{text}") };
            assert_eq!(
                (&*redirect.to_string(), redirect.is_ask),
                (expected, text.starts_with('A'))
            );
        }
        assert_eq!(parse("CLUSTERDOWN Hash slot not served"), Some(Refusal::Down));
        for text in
            ["MOVED 16384 a:1", "MOVED 1 ?:1", "MOVED 1 a:0", "ASK 1 a", "MOVED", "TRYAGAIN later"]
        {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
