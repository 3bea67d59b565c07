//! Getting level with a primary: resuming its stream, or a full sync if it takes one.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use futures::io::{AsyncBufRead, AsyncReadExt};
use rdma_kv_cluster::OPEN_SLOTS_FIELD;
use rdma_kv_rdb::Reader;
use rdma_kv_runtime::internal::Pace;
use rdma_kv_store::{Dataset, DbIndex, Libraries, Position, StripeSet};
use tracing::{info, warn};

use super::handover::hand_over;
use super::wire::{Wire, unexpected};
use super::{Follower, areas, mark};
use crate::shared::{LinkState, Origin, compile_libraries};

/// The bytes of a snapshot that are loaded between two looks at the clock.
const STEP: u64 = 64 << 10;

pub(super) async fn sync(follower: &Follower, wire: &mut Wire, epoch: u64) -> io::Result<()> {
    // The transaction that made us a replica may have writes that have yet to reach the journal.
    follower.store.gate.pass().turn().await;
    let journal = &follower.store.journal;
    let ours = journal.extent().end;
    let (history, next) = if journal.is_on() {
        (&*ours.history, (ours.offset + 1).to_string())
    } else {
        ("?", "-1".into())
    };
    let request = ["PSYNC", history, &next];
    let answer = if follower.rulebook.rules().is_handing_over() {
        hand_over(follower, wire, &request).await?
    } else {
        wire.call(&request).await?
    };
    let is_history =
        |text: &str| text.len() == 40 && text.bytes().all(|it| it.is_ascii_alphanumeric());
    match answer.split(' ').collect::<Vec<_>>()[..] {
        ["+CONTINUE"] if journal.is_on() => Ok(()),
        ["+CONTINUE", history] if journal.is_on() && is_history(history) => {
            let _role = follower.role.freeze();
            if history != ours.history && follower.rulebook.rules().epoch == epoch {
                journal.branch(Some(history));
                follower.replicas.drop_all();
            }
            Ok(())
        }
        ["+FULLRESYNC", history, offset] if is_history(history) => {
            let offset = offset
                .parse::<i64>()
                .ok()
                .and_then(|it| it.try_into().ok())
                .ok_or_else(|| unexpected(&answer))?;
            mark(follower, epoch, LinkState::Syncing);
            let started = Instant::now();
            let Loaded { dataset, sources, selected, open_slots } = receive(follower, wire).await?;
            let libraries = compile_libraries(sources, Origin::Kept, None).await?;
            info!("loaded {} keys from the primary in {:.2?}", dataset.len(), started.elapsed());
            let position = Position { history: history.into(), offset, selected };
            adopt(follower, dataset, libraries, position, epoch).await?;
            if let Some(node) = &follower.node {
                let loaded = node.with(|machine, now| machine.load_open_slots(&open_slots, now));
                // The data is sound all the same.
                loaded.unwrap_or_else(|error| {
                    warn!("the primary's moving slots are unknown: {error}")
                });
            }
            Ok(())
        }
        _ => Err(unexpected(&format!("{answer}, for PSYNC"))),
    }
}

struct Loaded {
    dataset: Dataset,
    /// Those of the libraries.
    sources: Vec<Arc<[u8]>>,
    selected: Option<DbIndex>,
    /// The slots that are moving, if the primary is in a cluster.
    open_slots: Vec<u8>,
}

async fn receive(follower: &Follower, wire: &mut Wire) -> io::Result<Loaded> {
    let heading = wire.line().await?;
    if let (Some(layout), Some(direct)) = (heading.strip_prefix("$TABLE:"), wire.direct()) {
        let mut areas = pin!(areas::read(follower, wire, direct, layout)?);
        let loaded = load(follower, &mut areas, false).await?;
        return expect_end(areas, "").await.map(|()| loaded);
    }
    if let Some(mark) = heading.strip_prefix("$EOF:") {
        let loaded = load(follower, &mut wire.reader, true).await?;
        return expect_end((&mut wire.reader).take(mark.len() as u64), mark).await.map(|()| loaded);
    }
    let len = heading
        .strip_prefix('$')
        .and_then(|len| len.parse().ok())
        .ok_or_else(|| unexpected(&heading))?;
    let mut snapshot = (&mut wire.reader).take(len);
    let loaded = load(follower, &mut snapshot, true).await?;
    expect_end(snapshot, "").await.map(|()| loaded)
}

async fn expect_end(rest: impl AsyncBufRead + Unpin, mark: &str) -> io::Result<()> {
    let mut found = Vec::new();
    rest.take(mark.len() as u64 + 1).read_to_end(&mut found).await?;
    if found == mark.as_bytes() {
        Ok(())
    } else {
        Err(unexpected("stray bytes after the snapshot"))
    }
}

async fn load(
    follower: &Follower,
    input: impl AsyncBufRead + Unpin,
    checksum: bool,
) -> io::Result<Loaded> {
    let tuning = follower.rulebook.rules().config.store;
    let (mut reader, mut loader) =
        (Reader::new(input, tuning.limits, checksum).await?, follower.store.loader(&tuning));
    let (mut step_end, mut pace) = (0, Pace::new());
    while let Some((index, entry)) = reader.next().await? {
        loader.insert(index, entry)?;
        if reader.position() > step_end {
            follower.role.link.lock().loaded = reader.position();
            step_end = reader.position() + STEP;
            pace.step().await;
        }
    }
    let selected =
        reader.aux("repl-stream-db").and_then(|text| str::from_utf8(text).ok()?.parse().ok());
    let selected = selected.and_then(DbIndex::new);
    let open_slots = reader.aux(OPEN_SLOTS_FIELD).unwrap_or_default().into();
    Ok(Loaded { dataset: loader.finish()?, sources: reader.take_libraries(), selected, open_slots })
}

async fn adopt(
    follower: &Follower,
    dataset: Dataset,
    libraries: Libraries,
    position: Position,
    epoch: u64,
) -> io::Result<()> {
    let (rules, exclusive) = (follower.rulebook.rules(), follower.store.gate.close().await);
    let mut db = follower.store.open_exclusive(&rules.config.store, DbIndex::default(), &exclusive);
    db.lock(&StripeSet::ALL).expect("the gate is ours");
    if follower.rulebook.rules().epoch != epoch {
        return Err(io::Error::other("it is no longer our primary"));
    } else if follower.rulebook.rules().is_reloading {
        return Err(io::Error::other("DEBUG RELOAD would load the old data over the new"));
    }
    db.adopt(dataset);
    db.adopt_libraries(libraries);
    follower.store.journal.restart(position);
    follower.replicas.drop_all();
    follower.saves.outdate();
    Ok(())
}
