//! Hashes of the data that do not depend on how it is stored. They are defined as Valkey's are, so
//! that a primary of one make can be compared with a replica of the other.

use std::fmt;

use rdma_kv_protocol::resp::Version;
use rdma_kv_store::collections::stream::Node;
use rdma_kv_store::collections::{Hash, List, Set, SortedSet, Stream};
use rdma_kv_store::{DbIndex, Entry, Key, Kind, StripeSet, WrongType};
use sha1_smol::Sha1;

use crate::buffer::Reply;
use crate::command::{Args, Result, Unit};

#[derive(Clone, Copy, Default)]
struct Digest([u8; 20]);

impl Digest {
    /// Takes in a part of something that has no order.
    fn with(mut self, part: &[u8]) -> Self {
        self.0.iter_mut().zip(Sha1::from(part).digest().bytes()).for_each(|(own, it)| *own ^= it);
        self
    }

    /// Takes in the next part of a sequence.
    fn then(self, part: &[u8]) -> Self {
        Self(Sha1::from(self.with(part).0).digest().bytes())
    }

    fn with_pair(self, first: &[u8], second: &[u8]) -> Self {
        self.with(&Self::default().then(first).then(second).0)
    }

    fn then_value(self, entry: &Entry) -> std::result::Result<Self, WrongType> {
        let typed = |number: u32| self.then(&number.to_be_bytes());
        let digest = match entry.kind() {
            Kind::String => typed(0).then(entry.text()?.bytes),
            Kind::List => entry.collection::<List>()?.iter().fold(typed(1), Self::then),
            Kind::Set => entry.collection::<Set>()?.iter().fold(typed(2), Self::with),
            Kind::SortedSet => entry
                .collection::<SortedSet>()?
                .iter()
                .fold(typed(3), |all, it| all.with_pair(it.0, &digits(it.1))),
            Kind::Hash => entry
                .collection::<Hash>()?
                .iter()
                .fold(typed(4), |all, it| all.with_pair(it.0, it.1)),
            Kind::Stream => {
                let items = entry.collection::<Stream>()?.log().nodes().flat_map(Node::items);
                items.fold(typed(6), |all, item| {
                    let id = format!("{}.{}", item.id.millis, item.id.sequence);
                    let words = item.fields().flat_map(|(name, value)| [name, value]);
                    words.fold(all.then(id.as_bytes()), |all, word| {
                        word.with_bytes(|it| all.then(it))
                    })
                })
            }
        };
        Ok(if entry.deadline().is_some() { digest.with(b"!!expire!!") } else { digest })
    }
}

/// A score as clients see it.
fn digits(score: f64) -> Vec<u8> {
    let mut reply = Reply::new(Version::Resp3);
    reply.double(score);
    reply.get_ref()[",".len()..].trim_ascii_end().into()
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

pub(super) fn of_everything(unit: &mut Unit<'_>, reply: &mut Reply) -> Result {
    let mut all = Digest::default();
    for index in DbIndex::all() {
        unit.with(&StripeSet::ALL, |db| {
            db.index = index;
            if db.len() > 0 {
                all = all.then(&(index.get() as u32).to_be_bytes());
            }
            db.scan(0, usize::MAX, |entry| {
                let one = Digest::default().then(entry.key()).then_value(entry);
                all = all.with(&one.expect("it is of its own kind").0);
            });
        })?;
    }
    reply.simple(all.to_string());
    Ok(())
}

pub(super) fn of_values(unit: &mut Unit<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.array(args.len() - 2);
    for key in args.rest(2).map(Key::new) {
        let digest =
            unit.on_key(key, |db| db.view(key).map(|it| Digest::default().then_value(it)))?;
        reply.simple(digest.transpose()?.unwrap_or_default().to_string());
    }
    Ok(())
}
