//! The RDMA and Cores sections, which Valkey does not have.

use rdma_kv_runtime::{Handle, fabric};

use super::Report;
use crate::config::Transport;
use crate::shared::Shared;

pub(super) fn rdma(server: &Shared, report: &mut Report) {
    let usage = fabric::usage();
    report
        .field("rdma_connections", server.clients.census().by_transport[Transport::Rdma as usize]);
    report.field("rdma_queue_pairs", usage.queue_pairs);
    report.field("rdma_memory_regions", usage.memory_regions);
    report.field("rdma_pinned_bytes", usage.pinned_bytes);
    report.field("rdma_pinned_limit", fabric::locked_memory_limit().map_or(-1, i128::from));
    report.field("rdma_buffers", usage.buffers);
    report.field("rdma_errors", usage.failures);
    // It opens and queries each device, which a plain INFO must not wait for.
    if report.is_detailed {
        devices(server, report);
    }
}

fn devices(server: &Shared, report: &mut Report) {
    let devices = match fabric::devices() {
        Ok(devices) => devices,
        Err(error) => return report.field("rdma_devices_error", error),
    };
    report.field("rdma_devices", devices.len());
    let options = server.rulebook.rules().config.stream_options();
    for device in devices {
        let paths = options.paths(&device);
        let fabric::Device { name, ports, completion_vectors, memory_windows, fault, .. } = device;
        let active = ports.iter().filter(|port| port.active).count();
        report.row(
            format_args!("rdma_device_{name}"),
            &[
                ("ports", ports.len() as u64),
                ("active_ports", active as u64),
                ("completion_vectors", completion_vectors.into()),
                ("memory_windows", memory_windows.into()),
            ],
        );
        match fault {
            Some(fault) => report.field(format_args!("rdma_fault_{name}"), fault),
            None => report.field(format_args!("rdma_paths_{name}"), paths),
        }
    }
}

pub(super) fn cores(server: &Shared, report: &mut Report) {
    let runtime = Handle::current();
    for (core, clients) in server.clients.census().by_core.into_iter().enumerate() {
        let (traffic, stats) = (server.traffic.core(core), runtime.stats(core));
        report.row(
            format_args!("core{core}"),
            &[
                ("clients", clients as u64),
                ("commands", traffic.calls()),
                ("input_bytes", traffic.bytes_in.get()),
                ("output_bytes", traffic.bytes_out.get()),
                ("task_polls", stats.task_polls),
                ("sleeps", stats.sleeps),
                ("completions", stats.completions),
                ("completion_batches", stats.completion_batches),
                ("posts", stats.posts),
                ("post_batches", stats.post_batches),
                ("signalled_posts", stats.signalled_posts),
                ("inline_posts", stats.inline_posts),
            ],
        );
    }
}
