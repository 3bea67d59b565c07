//! A member with its score, as a large sorted set keeps it in order.

use super::Scored;
use crate::name::Name;

/// What fits beside the score, the length and the variant in 32 bytes.
const MAX_INLINE: usize = 22;

#[derive(Clone)]
pub(super) struct Item {
    score: f64,
    member: Member,
}

#[derive(Clone)]
enum Member {
    Inline { len: u8, bytes: [u8; MAX_INLINE] },
    Boxed(Name),
}

impl Item {
    pub(super) fn new((member, score): Scored<'_>) -> Self {
        if member.len() > MAX_INLINE {
            return Self { score, member: Member::Boxed(Name::new(member)) };
        }
        let mut bytes = [0; MAX_INLINE];
        bytes[..member.len()].copy_from_slice(member);
        Self { score, member: Member::Inline { len: member.len() as u8, bytes } }
    }

    pub(super) fn with_score(self, score: f64) -> Self {
        Self { score, ..self }
    }

    #[inline]
    pub(super) fn get(&self) -> Scored<'_> {
        match &self.member {
            Member::Inline { len, bytes } => (&bytes[..usize::from(*len)], self.score),
            Member::Boxed(bytes) => (bytes, self.score),
        }
    }

    pub(super) fn heap_size(&self) -> usize {
        match &self.member {
            Member::Inline { .. } => 0,
            Member::Boxed(bytes) => bytes.heap_size(),
        }
    }
}
