//! The Server and CPU sections.

use std::time::SystemTime;
use std::{env, process};

use rdma_kv_protocol::internal::{REDIS_VERSION, VALKEY_VERSION};
use rdma_kv_runtime::Handle;
use rustix::system::uname;

use super::Report;
use super::usage::ProcessUsage;
use crate::shared::Shared;

pub(super) fn server(server: &Shared, report: &mut Report) {
    let (config, runtime) = (&server.rulebook.rules().config, Handle::current());
    let uptime = server.identity.started.elapsed().as_secs();
    report.field("redis_version", REDIS_VERSION);
    report.field("server_name", "valkey");
    report.field("valkey_version", VALKEY_VERSION);
    report.field("rdma_kv_version", crate::VERSION);
    // As for a Valkey that was built from a release's archive.
    report.field("redis_git_sha1", "00000000");
    report.field("redis_git_dirty", 0);
    report.field(if config.poses_as_redis { "redis_mode" } else { "server_mode" }, config.mode());
    let system = uname();
    let os = [system.sysname(), system.release(), system.machine()].map(|it| it.to_string_lossy());
    report.field("os", os.join(" "));
    report.field("arch_bits", usize::BITS);
    report.field("multiplexing_api", runtime.io_backend());
    report.field("process_id", process::id());
    report.field("run_id", &server.identity.run_id);
    report.field("tcp_port", if config.port == 0 { config.tls.port } else { config.port });
    report.field("rdma_port", config.rdma_port.unwrap_or(0));
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    report.field("server_time_usec", now.as_micros());
    report.field("uptime_in_seconds", uptime);
    report.field("uptime_in_days", uptime / (24 * 60 * 60));
    report.field("io_threads", runtime.cores());
    report.field("poll_mode", runtime.poll_mode());
    report.field("io_threads_active", u8::from(runtime.cores() > 1));
    report.field("executable", env::current_exe().unwrap_or_default().display());
    report.field("config_file", config.file.clone().unwrap_or_default().display());
    report.field("availability_zone", &config.zone);
}

pub(super) fn tls(server: &Shared, report: &mut Report) {
    let credentials = server.rulebook.rules().config.tls.credentials.clone();
    let none = ["server", "client", "ca"].map(|role| (role, None));
    for (role, certificate) in credentials.as_ref().map_or(none, |it| it.certificates()) {
        let serial = certificate.map_or("none", |it| &it.serial);
        let left = certificate.and_then(|it| it.expires.duration_since(SystemTime::now()).ok());
        report.field(format_args!("tls_{role}_cert_serial"), serial);
        let seconds = left.unwrap_or_default().as_secs();
        report.field(format_args!("tls_{role}_cert_expires_in_seconds"), seconds);
    }
}

pub(super) fn cpu(_: &Shared, report: &mut Report) {
    if let Some(usage) = ProcessUsage::now() {
        report.field("used_cpu_sys", format_args!("{:.6}", usage.system_seconds));
        report.field("used_cpu_user", format_args!("{:.6}", usage.user_seconds));
        // Nothing forks.
        report.field("used_cpu_sys_children", "0.000000");
        report.field("used_cpu_user_children", "0.000000");
    }
}
