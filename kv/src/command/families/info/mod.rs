//! `INFO` and `TIME`.

mod clients;
mod memory;
mod persistence;
mod process;
mod replication;
mod runtime;
mod stats;
mod usage;

use std::fmt::{Display, Write as _};
use std::time::SystemTime;

pub(super) use self::memory::{human_size, ratio};
pub(super) use self::usage::ProcessUsage;
use crate::buffer::Reply;
use crate::command::Flag::{Dangerous, Fast, Loading, Stale};
use crate::command::{Args, Command, Family, Result, Run, Session};
use crate::shared::Shared;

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
    ("Server", process::server),
    ("TLS", process::tls),
    ("Clients", clients::clients),
    ("Memory", memory::memory),
    ("Persistence", persistence::persistence),
    ("Stats", stats::stats),
    ("Replication", replication::replication),
    ("CPU", process::cpu),
    ("RDMA", runtime::rdma),
    ("Cores", runtime::cores),
    ("Modules", |_, _| {}),
    ("Commandstats", stats::commands),
    ("Errorstats", stats::errors),
    ("Latencystats", stats::latencies),
    ("Cluster", |server, report| report.field("cluster_enabled", u8::from(server.node.is_some()))),
    ("Cluster Info", |server, report| {
        report.text.extend(server.node.as_ref().map(|node| node.info()));
    }),
    ("Keyspace", stats::keyspace),
];

#[derive(Default)]
struct Report {
    text: String,
    /// Whether the present section was asked for, and is not just one of the usual ones.
    is_detailed: bool,
}

impl Report {
    fn of(server: &Shared, has_usual: bool, is_asked: impl Fn(&str) -> bool) -> Self {
        let mut report = Self::default();
        for &(title, section) in SECTIONS {
            report.is_detailed = is_asked(title);
            if report.is_detailed
                || (has_usual && !["Commandstats", "Latencystats", "Cluster Info"].contains(&title))
            {
                let gap = if report.text.is_empty() { "" } else { "\r\n" };
                let _ = write!(report.text, "{gap}# {title}\r\n");
                section(server, &mut report);
            }
        }
        report
    }

    /// Keeps to one line, whatever the value.
    fn field(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.text, "{name}:{}\r\n", value.to_string().replace(['\r', '\n'], " "));
    }

    fn row(&mut self, name: impl Display, cells: &[(&str, u64)]) {
        let cells = cells.iter().map(|(column, value)| format!("{column}={value}"));
        self.field(name, Vec::from_iter(cells).join(","));
    }
}

/// The reply to `INFO everything`.
pub(crate) fn full_info(server: &Shared) -> String {
    Report::of(server, true, |_| true).text
}

fn info(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let asked = |name: &str| args.rest(1).any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()));
    let (all, has_usual) =
        (asked("all") || asked("everything"), args.len() == 1 || asked("default"));
    session.publish(reply.version());
    let report =
        Report::of(&session.server, has_usual, |title| all || asked(&title.replace(' ', "_")));
    reply.verbatim(*b"txt", report.text.as_bytes());
    Ok(())
}

fn time(_: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    reply.array(2);
    reply.text(&now.as_secs().to_string());
    reply.text(&now.subsec_micros().to_string());
    Ok(())
}
