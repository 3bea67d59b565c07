//! The RDMA devices, their ports and their addresses.

use std::collections::BTreeSet;
use std::fs;
use std::net::Ipv6Addr;
use std::path::Path;

use rdma_kv_runtime::fabric::{self, Device, Port};

use super::Report;
use crate::config::Config;

const SYSFS: &str = "/sys/class/infiniband";

/// Returns whether there are any.
pub(super) fn check(config: &Config, report: &mut Report) -> bool {
    let devices = fabric::devices().unwrap_or_else(|error| {
        report.warning(format_args!("RDMA: {error}"), "see what the driver says in `dmesg`");
        Vec::new()
    });
    for device in &devices {
        describe(device, config, report);
        device.ports.iter().for_each(|port| describe_port(&device.name, port, report));
    }
    if devices.is_empty() {
        if fs::read_dir(SYSFS).is_ok_and(|mut devices| devices.next().is_some()) {
            report.warning(
                "RDMA: the kernel has a device, but this process cannot open it",
                "install ibverbs-providers, run `modprobe rdma_ucm`, and give access to /dev/infiniband",
            );
        } else {
            report.warning(
                "RDMA: there is no device",
                "load the card's driver or, for Soft-RoCE, run `rdma link add rxe0 type rxe netdev <interface>`",
            );
        }
    }
    !devices.is_empty()
}

fn describe(device: &Device, config: &Config, report: &mut Report) {
    let Device { name, completion_vectors: vectors, .. } = device;
    if let Some(fault) = &device.fault {
        let remedy = "use another device, or TCP, unless a limit is named that you can raise";
        return report.warning(format_args!("{name} cannot be used: {fault}"), remedy);
    }
    let windows = if device.memory_windows { "with" } else { "without" };
    report.ok(format_args!("{name}: {vectors} completion vectors, {windows} memory windows"));
    report.ok(format_args!("{name}: {}", config.stream_options().paths(device)));
    match (config.trusts_rdma_clients, device.memory_windows) {
        (true, true) => report.ok(format_args!("{name}: rdma-trust-clients has no effect on it")),
        (true, false) => report.warning(
            format_args!("{name}: a client that guesses a key can reach another client's buffers"),
            "set rdma-trust-clients no, unless you trust them all",
        ),
        (false, _) => {}
    }
    let link_layer = read(&Path::new(SYSFS).join(format!("{name}/ports/1/link_layer")));
    if config.traffic_class.is_some()
        && (device.iwarp || link_layer.as_deref() == Some("InfiniBand"))
    {
        report.warning(
            format_args!(
                "{name}: rdma-traffic-class has no effect on clients, since it is not RoCE"
            ),
            "have the clients set their class",
        );
    }
    if let Some(vector) = config.completion_vector.filter(|vector| vector >= vectors) {
        report.warning(
            format_args!(
                "{name}: there is no completion vector {vector}, so {} is used",
                vector % vectors
            ),
            format_args!("set rdma-completion-vector below {vectors}"),
        );
    }
}

fn describe_port(device: &str, port: &Port, report: &mut Report) {
    let name = format_args!("{device} port {}", port.number);
    let folder = Path::new(SYSFS).join(format!("{device}/ports/{}", port.number));
    if !port.active {
        let remedy =
            "check the cable, bring its interface up and, on InfiniBand, run a subnet manager";
        return report.warning(format_args!("{name}: down"), remedy);
    }
    let state = format_args!("{name}: active, MTU {}", port.mtu);
    // Only RoCE keeps IP addresses in its table of GIDs.
    if !folder.join("gid_attrs/types/0").exists()
        || read(&folder.join("link_layer")).as_deref() != Some("Ethernet")
    {
        return report.ok(format_args!("{state}, at the addresses of its IP interface"));
    }
    match Vec::from_iter(addresses(&folder)).join(", ") {
        none if none.is_empty() => report.warning(
            format_args!("{state}, with no IP address"),
            "give its interface one: `rdma link` names the interface",
        ),
        addresses => report.ok(format_args!("{state}, at {addresses}")),
    }
}

/// Each with its interface. One that is link-local cannot be bound without a scope.
fn addresses(port: &Path) -> BTreeSet<String> {
    let address = |entry: fs::DirEntry| {
        let gid = read(&entry.path())?.parse::<Ipv6Addr>().ok();
        let gid = gid.filter(|gid| !gid.is_unspecified() && !gid.is_unicast_link_local())?;
        let interface = read(&port.join("gid_attrs/ndevs").join(entry.file_name()))?;
        Some(format!("{} ({interface})", gid.to_canonical()))
    };
    fs::read_dir(port.join("gids")).into_iter().flatten().flatten().filter_map(address).collect()
}

fn read(path: &Path) -> Option<String> {
    Some(fs::read_to_string(path).ok()?.trim().into())
}
