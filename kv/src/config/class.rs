//! The kinds of client, as `client-output-buffer-limit` and `CLIENT KILL TYPE` name them.

/// The kinds of client that have limits of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    Normal,
    Replica,
    Subscriber,
    Primary,
}

impl Class {
    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        match &name.to_ascii_lowercase()[..] {
            b"normal" => Some(Self::Normal),
            b"replica" | b"slave" => Some(Self::Replica),
            b"pubsub" => Some(Self::Subscriber),
            b"primary" | b"master" => Some(Self::Primary),
            _ => None,
        }
    }
}
