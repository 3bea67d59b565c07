//! The Memory section.

use std::sync::atomic::Ordering::Relaxed;

use rustix::system::sysinfo;

use super::Report;
use super::usage::ProcessUsage;
use crate::shared::{Shared, engine_of};

pub(super) fn memory(server: &Shared, report: &mut Report) {
    let (used, tuning) = (server.store.settle_memory(), server.rulebook.rules().config.store);
    let peak = server.traffic.peak_memory.fetch_max(used, Relaxed).max(used);
    let resident = ProcessUsage::now().map(|usage| usage.resident_bytes);
    let system = sysinfo();
    let sizes = [
        ("used_memory", used),
        ("used_memory_peak", peak),
        ("total_system_memory", system.totalram as usize * system.mem_unit as usize),
        ("maxmemory", tuning.max_memory),
    ];
    for (name, bytes) in sizes.into_iter().chain(resident.map(|bytes| ("used_memory_rss", bytes))) {
        report.field(name, bytes);
        report.field(format_args!("{name}_human"), human_size(bytes));
    }
    let dataset = server.store.census().databases.iter().map(|it| it.bytes).sum();
    report.field("used_memory_peak_perc", format_args!("{:.2}%", 100.0 * ratio(used, peak)));
    report.field("used_memory_overhead", used.saturating_sub(dataset));
    report.field("used_memory_dataset", dataset);
    report.field("used_memory_dataset_perc", format_args!("{:.2}%", 100.0 * ratio(dataset, used)));
    report.field("number_of_cached_scripts", server.scripts.cache.lock().len());
    let libraries = server.store.libraries();
    report.field("number_of_functions", libraries.function_count());
    report.field("number_of_libraries", libraries.len());
    report.field("used_memory_functions", libraries.bytes());
    report.field("used_memory_vm_functions", engine_of(&libraries).map_or(0, |it| it.memory()));
    drop(libraries);
    // Replicas' buffers and the backlog are not in `used_memory` to begin with.
    report.field("mem_not_counted_for_evict", 0);
    report.field("maxmemory_policy", tuning.policy);
    report.field("mem_clients_normal", server.clients.memory());
    if let Some(resident) = resident {
        report.field("mem_fragmentation_ratio", format_args!("{:.2}", ratio(resident, used)));
        report.field("mem_fragmentation_bytes", resident.cast_signed() - used.cast_signed());
    }
    report.field("active_defrag_running", 0);
    report.field("lazyfree_pending_objects", rdma_kv_store::pending_frees());
}

pub(in crate::command::families) fn ratio(part: usize, whole: usize) -> f64 {
    part as f64 / whole.max(1) as f64
}

pub(in crate::command::families) fn human_size(bytes: usize) -> String {
    match bytes.max(1).ilog(1024) {
        0 => format!("{bytes}B"),
        power => {
            let unit = char::from(b"KMGTPE"[power as usize - 1]);
            format!("{:.2}{unit}", bytes as f64 / 1024_f64.powi(power as i32))
        }
    }
}
