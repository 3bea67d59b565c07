//! What a bug report needs to say of this host.

use std::fs;
use std::path::Path;

use rdma_kv::fabric::{self, Device};
use rdma_kv_protocol::stream::StreamOptions;

pub(super) fn describe() -> String {
    let limit = fabric::locked_memory_limit();
    let mut lines = vec![
        format!("rdma-kv {} self-test", env!("CARGO_PKG_VERSION")),
        format!("kernel: {}", read(Path::new("/proc/sys/kernel/osrelease"))),
        format!(
            "locked memory: {}",
            limit.map_or("unlimited".into(), |it| format!("{} KiB", it >> 10))
        ),
    ];
    match fabric::devices() {
        Ok(devices) if devices.is_empty() => lines.push("devices: none".into()),
        Ok(devices) => lines.extend(devices.iter().flat_map(describe_device)),
        Err(error) => lines.push(format!("devices: {error}")),
    }
    lines.join("\n")
}

fn describe_device(device: &Device) -> Vec<String> {
    let Device { name, completion_vectors, .. } = device;
    let folder = Path::new("/sys/class/infiniband").join(name);
    let driver = fs::read_link(folder.join("device/driver")).unwrap_or_default();
    let driver = driver.file_name().map_or("unknown".into(), |name| name.to_string_lossy());
    let (firmware, kind) =
        (read(&folder.join("fw_ver")), if device.iwarp { ", iWARP" } else { "" });
    let mut lines = vec![format!(
        "{name}: driver {driver}, firmware {firmware}, {completion_vectors} completion vectors{kind}"
    )];
    lines.extend(device.ports.iter().map(|port| {
        let fact = |file| read(&folder.join(format!("ports/{}/{file}", port.number)));
        let state = if port.active { "active" } else { "down" };
        let (number, mtu) = (port.number, port.mtu);
        format!(
            "{name} port {number}: {state}, {}, {}, MTU {mtu}",
            fact("link_layer"),
            fact("rate")
        )
    }));
    lines.push(match &device.fault {
        Some(fault) => format!("{name} cannot be used: {fault}"),
        None => format!("{name} paths: {}", StreamOptions::new().paths(device)),
    });
    lines
}

fn read(path: &Path) -> String {
    let text = fs::read_to_string(path).unwrap_or_default();
    Some(text.trim()).filter(|text| !text.is_empty()).unwrap_or("unknown").into()
}
