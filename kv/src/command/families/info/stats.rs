//! The sections that count commands, errors and keys.

use std::sync::atomic::Ordering::Relaxed;

use rdma_kv_store::{Timestamp, Usage};

use super::Report;
use crate::command::rows;
use crate::shared::{Reason, Shared, Topic};

pub(super) fn stats(server: &Shared, report: &mut Report) {
    let (traffic, store) = (&server.traffic, server.store.census().counters);
    let (events, [commands, bytes_in, bytes_out]) =
        (traffic.events.lock().clone(), *traffic.rates.lock());
    report.field("total_connections_received", events.connections);
    report.field("total_commands_processed", traffic.commands());
    report.field("instantaneous_ops_per_sec", commands);
    report.field("total_net_input_bytes", traffic.total(|core| &core.bytes_in));
    report.field("total_net_output_bytes", traffic.total(|core| &core.bytes_out));
    report.field("instantaneous_input_kbps", format_args!("{:.2}", bytes_in as f64 / 1024.0));
    report.field("instantaneous_output_kbps", format_args!("{:.2}", bytes_out as f64 / 1024.0));
    report.field("rejected_connections", events.refused_clients);
    report.field("sync_full", events.full_syncs);
    report.field("sync_by_read", events.syncs_by_read);
    report.field("sync_partial_ok", events.partial_syncs);
    report.field("sync_partial_err", events.refused_partial_syncs);
    report.field("large_value_bytes_in_place", traffic.total(|core| &core.uncopied));
    report.field("large_value_bytes_copied", traffic.total(|core| &core.copied));
    report.field("expired_keys", store.expired);
    report.field("expired_fields", store.expired_fields);
    report.field("evicted_keys", store.evicted);
    let leases = server.store.leases();
    report.field("leased_keys", leases.keys);
    report.field("refused_leases", leases.refused);
    report.field("evicted_clients", events.evicted_clients);
    report.field("evicted_scripts", server.scripts.cache.lock().evictions);
    report.field("keyspace_hits", store.hits);
    report.field("keyspace_misses", store.misses);
    report.field("pubsub_channels", server.channels.count(Topic::Channel));
    report.field("pubsub_patterns", server.channels.count(Topic::Pattern));
    report.field("pubsubshard_channels", server.channels.count(Topic::Shard));
    report.field("latest_fork_usec", 0);
    report.field("total_forks", 0);
    report.field("migrate_cached_sockets", server.courier.open_connections.load(Relaxed));
    let tracking = server.store.tracking.totals();
    report.field("tracking_total_keys", tracking.keys);
    report.field("tracking_total_items", tracking.reads);
    report.field("tracking_total_prefixes", tracking.prefixes);
    report.field("total_error_replies", events.errors);
    report.field("total_reads_processed", traffic.total(|core| &core.reads));
    report.field("total_writes_processed", traffic.total(|core| &core.writes));
    report.field("client_query_buffer_limit_disconnections", events.over_input_limit);
    report.field("client_output_buffer_limit_disconnections", events.over_output_limit);
    for reason in Reason::ALL {
        let name = format_args!("acl_access_denied_{}", reason.names().1);
        report.field(name, events.denials[reason as usize]);
    }
}

pub(super) fn commands(server: &Shared, report: &mut Report) {
    for row in rows() {
        let calls = server.traffic.total(|core| &core.commands[row.id].calls);
        let rejected = server.traffic.total(|core| &core.commands[row.id].rejected);
        if calls + rejected > 0 {
            let micros = server.traffic.total(|core| &core.commands[row.id].nanos) as f64 / 1e3;
            let (each, failed) = (
                micros / calls.max(1) as f64,
                server.traffic.total(|core| &core.commands[row.id].failed),
            );
            report.field(
                format_args!("cmdstat_{}", row.name),
                format_args!("calls={calls},usec={micros:.0},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"),
            );
        }
    }
}

pub(super) fn latencies(server: &Shared, report: &mut Report) {
    let config = &server.rulebook.rules().config;
    for row in rows().iter().filter(|_| config.tracks_latency && !config.percentiles.is_empty()) {
        let latencies = server.traffic.latencies(row.id);
        if latencies.calls() > 0 {
            let micros = |percent| latencies.percentile(percent).as_secs_f64() * 1e6;
            let cells = config.percentiles.iter().map(|&it| format!("p{it}={:.3}", micros(it)));
            let name = format_args!("latency_percentiles_usec_{}", row.name);
            report.field(name, Vec::from_iter(cells).join(","));
        }
    }
}

pub(super) fn errors(server: &Shared, report: &mut Report) {
    for (code, count) in &server.traffic.events.lock().errors_by_code {
        report.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

pub(super) fn keyspace(server: &Shared, report: &mut Report) {
    let (databases, now) = (server.store.census().databases, Timestamp::now());
    for (index, usage) in databases.iter().enumerate().filter(|(_, usage)| usage.keys > 0) {
        let ttl = usage.mean_deadline().map_or(0, |mean| (mean.0 - now.0).max(0));
        let Usage { keys, volatile, volatile_hashes, .. } = usage;
        let totals = format_args!(
            "keys={keys},expires={volatile},avg_ttl={ttl},keys_with_volatile_items={volatile_hashes}"
        );
        report.field(format_args!("db{index}"), totals);
    }
}
