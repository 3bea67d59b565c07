//! The databases that a selector reaches.

use std::collections::BTreeSet;

use rdma_kv_store::{DATABASES, DbIndex};

use super::Fault;

#[derive(Clone, PartialEq)]
pub(super) struct Databases {
    /// `None` for all. A list from another server may name more than this one can have.
    listed: Option<BTreeSet<u32>>,
    /// A bit for each of those that it can have.
    mask: u32,
}

const _: () = assert!(DATABASES <= u32::BITS as usize);

impl Databases {
    pub(super) const ALL: Self = Self { listed: None, mask: u32::MAX };
    pub(super) const NONE: Self = Self { listed: Some(BTreeSet::new()), mask: 0 };

    /// Numbers with commas between them.
    pub(super) fn parse(list: &[u8]) -> Result<Self, Fault> {
        let number = |text: &str| {
            let number = text.parse::<i64>().map_err(|_| Fault::Syntax)?;
            i32::try_from(number).ok().and_then(|it| it.try_into().ok()).ok_or(Fault::BadDatabase)
        };
        let list = str::from_utf8(list).map_err(|_| Fault::Syntax)?;
        let listed = list.split(',').map(number).collect::<Result<BTreeSet<u32>, _>>()?;
        let mask = listed.range(..u32::BITS).fold(0, |mask, index| mask | 1 << index);
        Ok(Self { listed: Some(listed), mask })
    }

    pub(super) fn are_all(&self) -> bool {
        self.listed.is_none()
    }

    #[inline]
    pub(super) fn have(&self, index: DbIndex) -> bool {
        self.mask >> index.get() & 1 != 0
    }

    /// The rule that gives them, unless they are none.
    pub(super) fn word(&self) -> Option<String> {
        let Some(listed) = &self.listed else { return Some("alldbs".into()) };
        let numbers = Vec::from_iter(listed.iter().map(u32::to_string));
        (!numbers.is_empty()).then(|| format!("db={}", numbers.join(",")))
    }
}
