//! The Replication section.

use std::time::Instant;

use super::Report;
use crate::config::{Config, Primary};
use crate::shared::{LinkState, Phase, Shared, Stage};

pub(super) fn replication(server: &Shared, report: &mut Report) {
    let rules = server.rulebook.rules();
    let config = &rules.config;
    match &config.primary {
        Some(primary) => link(server, config, primary, report),
        None => report.field("role", "master"),
    }
    replicas(server, report);
    if config.needs_replicas() {
        report.field("min_slaves_good_slaves", server.replicas.good(config.max_replica_lag));
    }

    // Valkey numbers the stream's bytes from 1.
    let (extent, is_on) = (server.store.journal.extent(), server.store.journal.is_on());
    let parent = extent.parent.map(|it| (it.history, it.offset.cast_signed() + 1));
    let (parent, branched_at) = parent.unwrap_or(("0".repeat(40), -1));
    report.field(
        "master_failover_state",
        match rules.failover.as_ref().map(|it| it.stage) {
            None => "no-failover",
            Some(Stage::CatchingUp) => "waiting-for-sync",
            Some(Stage::HandingOver | Stage::Refused) => "failover-in-progress",
        },
    );
    report.field("master_replid", extent.end.history);
    report.field("master_replid2", parent);
    report.field("master_repl_offset", extent.end.offset);
    report.field("second_repl_offset", branched_at);
    report.field("repl_backlog_active", u8::from(is_on));
    report.field("repl_backlog_size", config.repl_backlog_size);
    report.field("repl_backlog_first_byte_offset", if is_on { extent.start + 1 } else { 0 });
    report.field("repl_backlog_histlen", extent.end.offset - extent.start);
}

fn link(server: &Shared, config: &Config, primary: &Primary, report: &mut Report) {
    let link = *server.role.link.lock();
    let is_up = link.state == LinkState::Connected;
    let seconds_since = |at: Option<Instant>| at.map_or(-1, |at| at.elapsed().as_secs() as i64);
    report.field("role", "slave");
    report.field("master_host", &primary.host);
    report.field("master_port", primary.port);
    report.field("master_link_status", if is_up { "up" } else { "down" });
    report.field("master_last_io_seconds_ago", seconds_since(link.heard.filter(|_| is_up)));
    report.field("master_sync_in_progress", u8::from(link.state == LinkState::Syncing));
    report.field("slave_read_repl_offset", server.store.journal.offset());
    report.field("slave_repl_offset", server.store.journal.offset());
    if link.state == LinkState::Syncing {
        report.field("master_sync_read_bytes", link.loaded);
    }
    if !is_up {
        report.field("master_link_down_since_seconds", seconds_since(link.down_since));
    }
    report.field("slave_priority", config.replica_priority);
    report.field("slave_read_only", 1);
    report.field("replica_announced", 1);
}

fn replicas(server: &Shared, report: &mut Report) {
    let replicas = server.replicas.all();
    report.field("connected_slaves", replicas.len());
    for (number, replica) in replicas.iter().enumerate() {
        let progress = *replica.progress.lock();
        let state = match progress.phase {
            Phase::Waiting => "wait_bgsave",
            Phase::Syncing | Phase::Loading => "send_bulk",
            Phase::Online => "online",
        };
        let (ip, port) = (replica.host(), replica.handshake.port);
        let (offset, lag) = (progress.offset, progress.heard.elapsed().as_secs());
        report.field(
            format_args!("slave{number}"),
            format_args!("ip={ip},port={port},state={state},offset={offset},lag={lag}"),
        );
    }
}
