//! The Clients section.

use std::time::Instant;

use super::Report;
use crate::config::Transport;
use crate::shared::{Pause, Shared};

pub(super) fn clients(server: &Shared, report: &mut Report) {
    let census = server.clients.census();
    report.field("connected_clients", census.by_core.iter().sum::<usize>());
    let (rules, all) = (server.rulebook.rules(), server.clients.all());
    let statuses: Vec<_> = all.iter().map(|client| *client.status.lock()).collect();
    report.field("maxclients", rules.config.max_clients);
    report.field(
        "cluster_connections",
        server.node.as_ref().map_or(0, |it| it.backlogs.lock().len()),
    );
    let input = all.iter().map(|client| client.gauges.input.get()).max();
    let output = all.iter().map(|client| client.gauges.output.get()).max();
    report.field("client_recent_max_input_buffer", input.unwrap_or(0));
    report.field("client_recent_max_output_buffer", output.unwrap_or(0));
    report.field("tracking_clients", server.store.tracking.totals().caches);
    report.field("blocked_clients", all.iter().filter(|client| client.is_blocked()).count());
    report.field("pubsub_clients", statuses.iter().filter(|it| it.subscriptions != [0; 3]).count());
    report.field("watching_clients", statuses.iter().filter(|it| it.watches > 0).count());
    let (watched, awaited, needed) = server.store.keys_of_interest();
    report.field("total_watched_keys", watched);
    report.field("total_blocking_keys", awaited);
    report.field("total_blocking_keys_on_nokey", needed);
    let pause = rules.pause;
    let reasons = [
        (rules.is_stopping, "shutdown_in_progress"),
        (rules.failover.is_some() || rules.is_yielding, "failover_in_progress"),
        (pause.is_some(), "client_pause"),
        (rules.is_reloading, "reload_in_progress"),
    ];
    report.field("paused_reason", reasons.iter().find(|it| it.0).map_or("none", |it| it.1));
    report.field(
        "paused_actions",
        match pause {
            Some(Pause { all: true, .. }) => "all",
            _ if rules.hold_writes() => "write",
            _ => "none",
        },
    );
    let left = pause.map(|pause| pause.until.saturating_duration_since(Instant::now()));
    report.field("paused_timeout_milliseconds", left.unwrap_or_default().as_millis());
    for (transport, count) in Transport::ALL.iter().zip(census.by_transport) {
        report.field(format!("{transport}_clients").to_ascii_lowercase(), count);
    }
    let by_core: Vec<_> = census.by_core.iter().map(usize::to_string).collect();
    report.field("clients_per_core", by_core.join(","));
}
