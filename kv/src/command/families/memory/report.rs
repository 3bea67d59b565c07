//! `MEMORY STATS` and `MEMORY DOCTOR`.

use std::sync::atomic::Ordering::Relaxed;

use rdma_kv_store::{DATABASES, Usage};

use crate::buffer::Reply;
use crate::command::families::info::{ProcessUsage, human_size, ratio};
use crate::command::{Args, Result, Session};
use crate::shared::Shared;

/// In bytes.
struct Figures {
    used: usize,
    peak: usize,
    resident: usize,
    clients: usize,
    databases: [Usage; DATABASES],
}

impl Figures {
    fn of(server: &Shared) -> Self {
        let used = server.store.settle_memory();
        Self {
            used,
            peak: server.traffic.peak_memory.fetch_max(used, Relaxed).max(used),
            resident: ProcessUsage::now().map_or(0, |usage| usage.resident_bytes),
            clients: server.clients.memory(),
            databases: server.store.census().databases,
        }
    }
}

/// Those of Valkey's fields that mean something here.
pub(super) fn stats(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let (server, store) = (&session.server, session.store());
    let Figures { used, peak, resident, clients, databases } = Figures::of(server);
    let (keys, dataset) =
        databases.iter().fold((0, 0), |sum, it| (sum.0 + it.keys, sum.1 + it.bytes));
    let backlog = store.journal.extent();
    let sizes = [
        ("peak.allocated", peak),
        ("total.allocated", used),
        ("replication.backlog", (backlog.end.offset - backlog.start) as usize),
        ("clients.normal", clients),
        ("functions.caches", store.libraries().bytes()),
        ("tracking.table", store.tracking.totals().bytes),
        ("overhead.total", used.saturating_sub(dataset)),
        ("keys.count", keys),
        ("keys.bytes-per-key", dataset.checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", dataset),
    ];
    let ratios = [
        ("dataset.percentage", 100.0 * ratio(dataset, used)),
        ("peak.percentage", 100.0 * ratio(used, peak)),
        ("fragmentation", ratio(resident, used)),
    ];
    reply.map(sizes.len() + ratios.len() + 1);
    sizes.into_iter().for_each(|(name, size)| reply.field(name).count(size));
    ratios.into_iter().for_each(|(name, ratio)| reply.field(name).double(ratio));
    reply.field("fragmentation.bytes").integer(resident as i64 - used as i64);
    Ok(())
}

pub(super) fn doctor(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    /// Less than this is not worth a word, whatever share it is.
    const MUCH: usize = 64 << 20;
    let Figures { used, peak, resident, clients, .. } = Figures::of(&session.server);
    let tuning = &session.rules.config.store;
    let is_nearly_full = tuning.max_memory > 0 && used > tuning.max_memory / 10 * 9;
    let findings = [
        (is_nearly_full && tuning.policy.to_string() == "noeviction").then(|| {
            "Over 90 % of maxmemory is used, and under noeviction writes fail once all of it is.".into()
        }),
        (resident > used + (used / 2).max(MUCH)).then(|| {
            let [resident, used, peak] = [resident, used, peak].map(human_size);
            format!(
                "The process holds {resident} for {used} in use, after a peak of {peak}. The rest is \
                 replication's backlog, Lua, a snapshot under way, or free memory that MEMORY PURGE \
                 may give back."
            )
        }),
        (clients > (used / 4).max(MUCH)).then(|| {
            let clients = human_size(clients);
            format!("Clients hold {clients}. CLIENT LIST shows which, and maxmemory-clients limits it.")
        }),
    ];
    let text =
        String::from_iter(findings.into_iter().flatten().map(|finding: String| finding + "\n"));
    let text = if text.is_empty() { "Nothing about the memory looks wrong.\n" } else { &text };
    reply.verbatim(*b"txt", text.as_bytes());
    Ok(())
}
