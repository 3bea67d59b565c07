//! `--check`: whether this machine can run a server with the given settings, and what to put right.

mod devices;
mod listeners;

use std::fmt::{Display, Write as _};
use std::io;
use std::path::Path;
use std::time::SystemTime;

use rdma_kv_runtime::fabric::locked_memory_limit;
use rdma_kv_runtime::{Builder, Handle, IoBackend};
use rustix::fs::{Access, access};

use super::capacity::{most_rdma_clients, raise_descriptor_limit};
use crate::bus::NodesFile;
use crate::command::{resolve_renames, settle_users};
use crate::config::Config;

/// The report, and whether it is free of errors.
pub(super) fn check(mut config: Config) -> (String, bool) {
    let mut report = Report::default();
    settings(&config, &mut report);
    io_uring(&mut report);
    raise_descriptor_limit();
    let outcome = config.runtime().block_on(async {
        let runtime = Handle::current();
        report.ok(format_args!("cores: {}, in {} mode", runtime.cores(), runtime.poll_mode()));
        if let Err(error) = config.settle(&runtime) {
            report.error(error, "create it, or set dir");
        }
        files(&config, &mut report);
        access_control(&mut config, &mut report);
        tls(&config, &mut report);
        cluster(&mut config, &mut report);
        descriptors(&config, &mut report);
        if devices::check(&config, &mut report) {
            locked_memory(&config, &mut report);
        } else {
            // Unless RDMA was asked for, there is no more to say about it.
            config.rdma_port.get_or_insert(0);
        }
        listeners::check(&config, &mut report).await;
    });
    if let Err(error) = outcome {
        report.error(format_args!("cores: {error}"), "correct io-threads and server-cpulist");
    }
    (report.text, !report.has_error)
}

#[derive(Default)]
struct Report {
    text: String,
    has_error: bool,
}

impl Report {
    fn ok(&mut self, finding: impl Display) {
        let _ = writeln!(self.text, "ok       {finding}");
    }

    /// The server would start, but do less than it could.
    fn warning(&mut self, finding: impl Display, remedy: impl Display) {
        let _ = writeln!(self.text, "warning  {finding}\n         to fix: {remedy}");
    }

    /// The server would not start.
    fn error(&mut self, finding: impl Display, remedy: impl Display) {
        let _ = writeln!(self.text, "error    {finding}\n         to fix: {remedy}");
        self.has_error = true;
    }
}

fn settings(config: &Config, report: &mut Report) {
    if let Some(path) = &config.file {
        report.ok(format_args!("configuration: {path:?}"));
    }
    if !config.without_effect.is_empty() {
        let names = config.without_effect.join(", ");
        report
            .warning(format_args!("these directives have no effect here: {names}"), "remove them");
    }
}

fn access_control(config: &mut Config, report: &mut Report) {
    if let Err(error) = settle_users(config).and_then(|()| resolve_renames(config)) {
        report.error(error, "correct that line");
    } else if !config.protected_mode && config.users.are_open() {
        report.warning("whoever can reach the server may use it", "set requirepass");
    }
}

fn io_uring(report: &mut Report) {
    match Builder::new().cores(1).io_backend(IoBackend::IoUring).block_on(async {}) {
        Ok(()) => report.ok("io_uring: available"),
        Err(error) => report.warning(
            format_args!("io_uring: {error}, so sockets use epoll"),
            "use Linux 5.11 or later, and allow io_uring in the sysctl kernel.io_uring_disabled \
             and in any seccomp profile",
        ),
    }
}

fn files(config: &Config, report: &mut Report) {
    const REMEDY: &str = "choose a directory that the server's user can write to";
    let failure = |path: Option<&Path>| can_write(&config.dir.join(path?)).err();
    if let Some(error) = failure(config.log_file.as_deref()) {
        report.error(format_args!("logfile: {error}"), REMEDY);
    }
    // The folder itself can be made.
    let folder = Path::new(&config.append.folder);
    let is_made = config.dir.join(folder).exists();
    let newest =
        if is_made { folder.join(format!("temp-{}", config.append.stem)) } else { folder.into() };
    if let Some(error) = failure(config.append.is_on.then_some(&newest)) {
        report.error(format_args!("appenddirname: {error}"), REMEDY);
    }
    if let Some(error) = failure(config.pid_file.as_deref()) {
        report.warning(format_args!("pidfile: {error}"), REMEDY);
    }
}

fn tls(config: &Config, report: &mut Report) {
    let credentials = match config.load_credentials() {
        Ok(credentials) => credentials,
        Err(error) => {
            return report.error(format_args!("TLS: {error}"), "correct the tls- settings");
        }
    };
    for (role, certificate) in credentials.iter().flat_map(|it| it.certificates()) {
        let Some(certificate) = certificate else { continue };
        let subject = format!("TLS: the {role} certificate {}", certificate.serial);
        if (certificate.starts..certificate.expires).contains(&SystemTime::now()) {
            report.ok(format_args!("{subject} is valid"));
        } else {
            report
                .warning(format_args!("{subject} is not valid now"), "renew it, or set the clock");
        }
    }
}

fn cluster(config: &mut Config, report: &mut Report) {
    if !config.cluster.is_on {
        return;
    }
    if let Err(error) = config.settle_cluster() {
        return report.error(error, "correct that setting");
    }
    let path = config.dir.join(&config.cluster.file);
    // It is replaced by a new file in the same directory.
    match can_write(path.parent().unwrap_or(&path)).and_then(|()| NodesFile::read(config)) {
        Ok(_) => report.ok(format_args!("cluster: {path:?} can be used")),
        Err(error) => {
            report.error(format_args!("cluster: {error}"), "correct or restore that file")
        }
    }
}

/// Whether a file could be written or created, without doing so.
fn can_write(path: &Path) -> io::Result<()> {
    let existing = if path.exists() { path } else { path.parent().unwrap_or(path) };
    Ok(access(existing, Access::WRITE_OK)?)
}

fn descriptors(config: &Config, report: &mut Report) {
    const REMEDY: &str = "raise the hard limit with `ulimit -n`, or LimitNOFILE= in a systemd unit";
    match config.most_clients() {
        0 => report.error("open files: the limit has room for no client", REMEDY),
        most if most < config.max_clients => report.warning(
            format_args!(
                "open files: the limit has room for {most} clients, and maxclients is {}",
                config.max_clients
            ),
            REMEDY,
        ),
        most => report.ok(format_args!("open files: the limit has room for {most} clients")),
    }
}

fn locked_memory(config: &Config, report: &mut Report) {
    let Some(limit) = locked_memory_limit() else {
        return report.ok("locked memory: unlimited");
    };
    let clients = most_rdma_clients(config, limit);
    let finding =
        format_args!("locked memory: {} KiB allows about {clients} RDMA clients", limit >> 10);
    if clients < config.max_clients {
        let remedy = "use `ulimit -l unlimited` or LimitMEMLOCK=infinity in a systemd unit, or lower rdma-rx-size";
        report.warning(finding, remedy);
    } else {
        report.ok(finding);
    }
}
