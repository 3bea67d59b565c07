//! `INFO` and `TIME`.

use std::fmt::{Display, Write as _};
use std::time::SystemTime;
use std::{env, process};

use rdma_kv_runtime::Handle;

use crate::command::Flag::{Dangerous, Fast, Loading, Stale};
use crate::command::{Args, Command, Family, Result, Run, Session};
use crate::connection::Reply;
use crate::server::{ProcessUsage, Shared, Transport};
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
    let all = args.len() == 1 || ["default", "all", "everything"].into_iter().any(asked);
    let mut report = Report::default();
    for (title, section) in SECTIONS.iter().filter(|(title, _)| all || asked(title)) {
        report.heading(title);
        section(session.server(), &mut report);
    }
    reply.verbatim(*b"txt", report.0.as_bytes());
    Ok(())
}

fn server(server: &Shared, report: &mut Report) {
    /// What Valkey reports too: the release of Redis that it began as.
    const REDIS_VERSION: &str = "7.2.4";

    let (config, runtime) = (server.config(), Handle::current());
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
    report.field("maxclients", server.config().max_clients);
    for (transport, count) in Transport::ALL.iter().zip(census.by_transport) {
        report.field(format!("{transport}_clients").to_ascii_lowercase(), count);
    }
    let by_core: Vec<_> = census.by_core.iter().map(usize::to_string).collect();
    report.field("clients_per_core", by_core.join(","));
}

fn memory(server: &Shared, report: &mut Report) {
    let used = server.store.census().databases.iter().map(|usage| usage.bytes).sum();
    let resident = ProcessUsage::now().map(|usage| ("used_memory_rss", usage.resident_bytes));
    for (name, bytes) in [("used_memory", used)].into_iter().chain(resident) {
        report.field(name, bytes);
        report.field(format_args!("{name}_human"), human_size(bytes));
    }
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
    let (clients, store) = (server.clients.census(), server.store.census().counters);
    report.field("total_connections_received", clients.admitted);
    report.field("total_commands_processed", server.traffic.total(|core| &core.commands));
    report.field("total_net_input_bytes", server.traffic.total(|core| &core.bytes_in));
    report.field("total_net_output_bytes", server.traffic.total(|core| &core.bytes_out));
    report.field("total_reads_processed", server.traffic.total(|core| &core.reads));
    report.field("rejected_connections", clients.refused);
    report.field("expired_keys", store.expired);
    report.field("keyspace_hits", store.hits);
    report.field("keyspace_misses", store.misses);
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
