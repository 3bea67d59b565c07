//! Telling replicas what has happened to fields.
//!
//! To a replica no field has expired until its primary says so. It is therefore sent no condition
//! and no relative time, but only the fields that have changed, as they now are.

use rdma_kv_store::collections::Hash;
use rdma_kv_store::{Db, Key, Timestamp};

use super::syntax::is_marker;

/// For fields that have gone.
#[inline]
pub(in crate::command::families) fn removed(db: &mut Db<'_>, key: Key<'_>, fields: &[&[u8]]) {
    if db.is_journaled() && !fields.is_empty() {
        db.record(&[&[b"HDEL", key.bytes], fields].concat());
    }
}

/// For fields that have got a deadline, or lost theirs.
pub(super) fn retimed(
    db: &mut Db<'_>,
    key: Key<'_>,
    fields: &[&[u8]],
    deadline: Option<Timestamp>,
) {
    if !db.is_journaled() || fields.is_empty() {
        return;
    }
    let (mut count, mut time) = (itoa::Buffer::new(), itoa::Buffer::new());
    let count = count.format(fields.len()).as_bytes();
    let start: &[&[u8]] = match deadline {
        Some(at) => &[b"HPEXPIREAT", key.bytes, time.format(at.0).as_bytes(), b"FIELDS", count],
        None => &[b"HPERSIST", key.bytes, b"FIELDS", count],
    };
    db.record(&[start, fields].concat());
}

/// For fields that have been written. In `items`, each is followed by its value.
pub(in crate::command::families) fn written(db: &mut Db<'_>, key: Key<'_>, items: &[&[u8]]) {
    if !db.is_journaled() {
        return;
    }
    let hash = db.view(key).and_then(|entry| entry.collection::<Hash>().ok());
    let deadline = |item: &[&[u8]]| hash?.deadline(item[0]);
    let deadlines = Vec::from_iter(items.chunks(2).map(deadline));
    let runs = deadlines.chunk_by(PartialEq::eq);
    if runs.clone().nth(1).is_some() && !is_marker(key.bytes) {
        return written_keeping(db, key, items, &deadlines);
    }
    let mut rest = items;
    for run in runs {
        let items;
        (items, rest) = rest.split_at(2 * run.len());
        written_with(db, key, items, run[0]);
    }
}

/// After `KEEPTTL`. A command for each deadline would repeat the key, which may be long.
fn written_keeping(
    db: &mut Db<'_>,
    key: Key<'_>,
    items: &[&[u8]],
    deadlines: &[Option<Timestamp>],
) {
    let part = |expires: bool| {
        let chosen = items.chunks(2).zip(deadlines).filter(|(_, at)| at.is_some() == expires);
        Vec::from_iter(chosen.flat_map(|(item, _)| item).copied())
    };
    // These include fields that had expired, whose deadlines a replica would keep.
    let (lasting, expiring) = (part(false), part(true));
    if !lasting.is_empty() {
        written_with(db, key, &lasting, None);
    }
    let count = (expiring.len() / 2).to_string();
    db.record(
        &[&[b"HSETEX", key.bytes, b"KEEPTTL", b"FIELDS", count.as_bytes()], &expiring[..]].concat(),
    );
}

fn written_with(db: &mut Db<'_>, key: Key<'_>, items: &[&[u8]], deadline: Option<Timestamp>) {
    // Valkey's `HSETEX` takes a key that is named `fields` for the end of its options.
    if let Some(at) = deadline.filter(|_| !is_marker(key.bytes)) {
        let (mut count, mut time) = (itoa::Buffer::new(), itoa::Buffer::new());
        let (count, time) =
            (count.format(items.len() / 2).as_bytes(), time.format(at.0).as_bytes());
        return db
            .record(&[&[b"HSETEX", key.bytes, b"PXAT", time, b"FIELDS", count], items].concat());
    }
    db.record(&[&[b"HSET", key.bytes], items].concat());
    if deadline.is_some() {
        retimed(db, key, &Vec::from_iter(items.iter().copied().step_by(2)), deadline);
    }
}
