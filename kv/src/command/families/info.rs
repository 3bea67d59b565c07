//! `INFO` and `TIME`.

use std::fmt::{Display, Write as _};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Instant, SystemTime};
use std::{env, process};

use rdma_kv_runtime::{Handle, fabric};

use crate::command::Flag::{Dangerous, Fast, Loading, Stale};
use crate::command::{Args, Command, Family, Result, Run, Session, rows};
use crate::connection::Reply;
use crate::server::{ProcessUsage, Shared, Topic, Transport};
use crate::store::Timestamp;

pub(super) static FAMILY: Family = Family {
    group: "server",
    category: None,
    commands: &[
        Command::new("info", -1, &[Loading, Stale, Dangerous], Run::Session(info))
            .summary("Reports on the server, in all sections or in the given ones."),
        Command::new("time", 1, &[Loading, Stale, Fast], Run::Session(time))
            .summary("Tells the server's Unix time, as seconds and microseconds."),
    ],
};

type Section = fn(&Shared, &mut Report);

const SECTIONS: &[(&str, Section)] = &[
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", persistence),
    ("Stats", stats),
    ("Replication", replication),
    ("CPU", cpu),
    ("RDMA", rdma),
    ("Commandstats", commands),
    ("Errorstats", errors),
    ("Cluster", |_, report| report.field("cluster_enabled", 0)),
    ("Keyspace", keyspace),
];

#[derive(Default)]
struct Report(String);

impl Report {
    fn heading(&mut self, title: &str) {
        let gap = if self.0.is_empty() { "" } else { "\r\n" };
        let _ = write!(self.0, "{gap}# {title}\r\n");
    }

    /// Keeps to one line, whatever the value.
    fn field(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.0, "{name}:{}\r\n", value.to_string().replace(['\r', '\n'], " "));
    }
}

fn info(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let asked = |name: &str| args.rest(1).any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()));
    let all = asked("all") || asked("everything");
    let usual = |title| title != "Commandstats" && (args.len() == 1 || asked("default"));
    let mut report = Report::default();
    session.publish(reply.version());
    for &(title, section) in
        SECTIONS.iter().filter(|(title, _)| all || usual(*title) || asked(title))
    {
        report.heading(title);
        section(session.server(), &mut report);
    }
    reply.verbatim(*b"txt", report.0.as_bytes());
    Ok(())
}

fn server(server: &Shared, report: &mut Report) {
    /// What Valkey reports too: the release of Redis that it began as.
    const REDIS_VERSION: &str = "7.2.4";

    let (config, runtime) = (&server.rules().config, Handle::current());
    let uptime = server.started.elapsed().as_secs();
    report.field("redis_version", REDIS_VERSION);
    report.field("server_name", "valkey");
    report.field("valkey_version", crate::VALKEY_VERSION);
    report.field("rdma_kv_version", crate::VERSION);
    report.field("server_mode", "standalone");
    report.field("os", format_args!("{} {}", env::consts::OS, env::consts::ARCH));
    report.field("arch_bits", usize::BITS);
    report.field("multiplexing_api", runtime.io_backend());
    report.field("process_id", process::id());
    report.field("run_id", &server.run_id);
    report.field("tcp_port", config.port);
    report.field("rdma_port", config.rdma_port.unwrap_or(0));
    report.field("uptime_in_seconds", uptime);
    report.field("uptime_in_days", uptime / (24 * 60 * 60));
    report.field("io_threads", runtime.cores());
    report.field("poll_mode", runtime.poll_mode());
}

fn clients(server: &Shared, report: &mut Report) {
    let census = server.clients.census();
    report.field("connected_clients", census.by_core.iter().sum::<usize>());
    let (rules, all) = (server.rules(), server.clients.all());
    let statuses: Vec<_> = all.iter().map(|client| *client.status.lock()).collect();
    report.field("maxclients", rules.config.max_clients);
    report.field("blocked_clients", all.iter().filter(|client| client.is_blocked()).count());
    report.field("pubsub_clients", statuses.iter().filter(|it| it.subscriptions != [0; 3]).count());
    report.field("watching_clients", statuses.iter().filter(|it| it.watches > 0).count());
    let (watched, awaited) = server.store.keys_of_interest();
    report.field("total_watched_keys", watched);
    report.field("total_blocking_keys", awaited);
    let pause = rules.pause.filter(|pause| pause.until > Instant::now());
    report.field(
        "paused_actions",
        pause.map_or("none", |pause| if pause.all { "all" } else { "write" }),
    );
    for (transport, count) in Transport::ALL.iter().zip(census.by_transport) {
        report.field(format!("{transport}_clients").to_ascii_lowercase(), count);
    }
    let by_core: Vec<_> = census.by_core.iter().map(usize::to_string).collect();
    report.field("clients_per_core", by_core.join(","));
}

fn memory(server: &Shared, report: &mut Report) {
    let (used, tuning) = (server.store.settle_memory(), server.rules().config.store);
    let peak = server.traffic.peak_memory.fetch_max(used, Relaxed).max(used);
    let resident = ProcessUsage::now().map(|usage| usage.resident_bytes);
    let sizes =
        [("used_memory", used), ("used_memory_peak", peak), ("maxmemory", tuning.max_memory)];
    for (name, bytes) in sizes.into_iter().chain(resident.map(|bytes| ("used_memory_rss", bytes))) {
        report.field(name, bytes);
        report.field(format_args!("{name}_human"), human_size(bytes));
    }
    report.field(
        "used_memory_dataset",
        server.store.census().databases.iter().map(|it| it.bytes).sum::<usize>(),
    );
    report.field("maxmemory_policy", tuning.policy);
    report.field("mem_clients_normal", server.clients.memory());
    if let Some(resident) = resident {
        report
            .field("mem_fragmentation_ratio", format_args!("{:.2}", resident as f64 / used as f64));
    }
    report.field("lazyfree_pending_objects", crate::store::pending_frees());
}

fn human_size(bytes: usize) -> String {
    match bytes.max(1).ilog(1024) {
        0 => format!("{bytes}B"),
        power => {
            let unit = char::from(b"KMGTPE"[power as usize - 1]);
            format!("{:.2}{unit}", bytes as f64 / 1024_f64.powi(power as i32))
        }
    }
}

fn persistence(server: &Shared, report: &mut Report) {
    report.field("loading", 0);
    report.field("rdb_changes_since_last_save", server.store.census().counters.changes);
    report.field("aof_enabled", 0);
}

fn stats(server: &Shared, report: &mut Report) {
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
    report.field("expired_keys", store.expired);
    report.field("evicted_keys", store.evicted);
    report.field("evicted_clients", events.evicted_clients);
    report.field("keyspace_hits", store.hits);
    report.field("keyspace_misses", store.misses);
    report.field("pubsub_channels", server.channels.count(Topic::Channel));
    report.field("pubsub_patterns", server.channels.count(Topic::Pattern));
    report.field("pubsubshard_channels", server.channels.count(Topic::Shard));
    report.field("total_error_replies", events.errors);
    report.field("total_reads_processed", traffic.total(|core| &core.reads));
    report.field("total_writes_processed", traffic.total(|core| &core.writes));
    report.field("client_query_buffer_limit_disconnections", events.over_input_limit);
    report.field("client_output_buffer_limit_disconnections", events.over_output_limit);
}

fn commands(server: &Shared, report: &mut Report) {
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

fn errors(server: &Shared, report: &mut Report) {
    for (code, count) in &server.traffic.events.lock().errors_by_code {
        report.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

fn replication(_: &Shared, report: &mut Report) {
    report.field("role", "master");
    report.field("connected_slaves", 0);
}

fn cpu(_: &Shared, report: &mut Report) {
    if let Some(usage) = ProcessUsage::now() {
        report.field("used_cpu_sys", format_args!("{:.6}", usage.system_seconds));
        report.field("used_cpu_user", format_args!("{:.6}", usage.user_seconds));
    }
}

fn rdma(_: &Shared, report: &mut Report) {
    let usage = fabric::usage();
    report.field("rdma_queue_pairs", usage.queue_pairs);
    report.field("rdma_memory_regions", usage.memory_regions);
    report.field("rdma_pinned_bytes", usage.pinned_bytes);
    report.field("rdma_buffers", usage.buffers);
    report.field("rdma_errors", usage.failures);
}

fn keyspace(server: &Shared, report: &mut Report) {
    let (databases, now) = (server.store.census().databases, Timestamp::now());
    for (index, usage) in databases.iter().enumerate().filter(|(_, usage)| usage.keys > 0) {
        let ttl = usage.mean_deadline().map_or(0, |mean| (mean.0 - now.0).max(0));
        let totals = format_args!("keys={},expires={},avg_ttl={ttl}", usage.keys, usage.volatile);
        report.field(format_args!("db{index}"), totals);
    }
}

fn time(_: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    reply.array(2);
    reply.text(&now.as_secs().to_string());
    reply.text(&now.subsec_micros().to_string());
    Ok(())
}
