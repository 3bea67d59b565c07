//! The Persistence section.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use super::Report;
use crate::shared::{Rules, Shared};

pub(super) fn persistence(server: &Shared, report: &mut Report) {
    let (rules, record) = (server.rulebook.rules(), server.saves.record.lock().clone());
    report.field("loading", u8::from(rules.loading));
    if rules.loading {
        let [loaded, size] = server.saves.loaded.each_ref().map(|it| it.load(Relaxed));
        report.field("loading_total_bytes", size);
        report.field("loading_loaded_bytes", loaded);
        let percent = 100.0 * loaded as f64 / size.max(1) as f64;
        report.field("loading_loaded_perc", format_args!("{percent:.2}"));
    }
    let changes = server.store.census().counters.changes.saturating_sub(record.saved_changes);
    let saved_at = record.saved_at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    report.field("rdb_changes_since_last_save", changes);
    report.field("rdb_bgsave_in_progress", u8::from(server.saves.is_saving()));
    report.field("rdb_last_save_time", saved_at.as_secs());
    report.field("rdb_last_bgsave_status", if rules.save_failed { "err" } else { "ok" });
    report.field("rdb_last_bgsave_time_sec", record.last.map_or(-1, |it| it.1.as_secs() as i64));
    report.field("rdb_saves", record.saves);
    append_only(server, &rules, report);
}

fn append_only(server: &Shared, rules: &Rules, report: &mut Report) {
    // In this order, so that a rewrite is never seen to have ended with the log not yet whole.
    let (is_on, is_whole) = (rules.config.append.is_on, server.log.is_whole());
    let record = server.log.record.lock().clone();
    let is_rewriting = record.rewriting_since.is_some();
    // Programs take the log to be ready once no rewrite is in progress.
    let is_owed = record.is_rewrite_wanted || (is_on && !is_whole && !rules.loading);
    let is_scheduled = !is_rewriting && is_owed && record.failed_rewrites > 0;
    let seconds = |time: Option<Duration>| time.map_or(-1, |time| time.as_secs().cast_signed());
    let status = |has_failed| if has_failed { "err" } else { "ok" };
    report.field("aof_enabled", u8::from(is_on));
    report.field("aof_rewrite_in_progress", u8::from(is_rewriting || (is_owed && !is_scheduled)));
    report.field("aof_rewrite_scheduled", u8::from(is_scheduled));
    report.field("aof_last_rewrite_time_sec", seconds(record.last_rewrite));
    let running = record.rewriting_since.map(|since| since.elapsed());
    report.field("aof_current_rewrite_time_sec", seconds(running));
    report.field("aof_last_bgrewrite_status", status(record.failed_rewrites > 0));
    report.field("aof_rewrites", record.rewrites);
    report.field("aof_rewrites_consecutive_failures", record.failed_rewrites);
    report.field("aof_last_write_status", status(is_on && rules.log_failure.is_some()));
    if is_on {
        report.field("aof_current_size", record.size);
        report.field("aof_base_size", record.base_size);
        report.field("aof_pending_rewrite", u8::from(is_scheduled));
        report.field("aof_buffer_length", server.store.journal.ledger.arrears());
        report.field("aof_pending_bio_fsync", u8::from(record.is_syncing));
        report.field("aof_fsyncs", record.syncs);
    }
}
