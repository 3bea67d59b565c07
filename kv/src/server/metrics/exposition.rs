//! The text of `INFO`, in Prometheus's format.

use std::collections::BTreeMap;

/// The fields that are rows of a table: how their names start, and the label that the rest becomes.
const TABLES: [(&str, &str); 6] = [
    ("cmdstat_", "command"),
    ("errorstat_", "error"),
    ("db", "db"),
    ("core", "core"),
    ("rdma_device_", "device"),
    ("slave", "replica"),
];

/// The fields that become labels of `rdma_kv_info`.
const DESCRIPTIONS: [&str; 5] =
    ["rdma_kv_version", "role", "master_link_status", "poll_mode", "multiplexing_api"];

/// Ids and lists, which may happen to be all digits.
const NOT_FIGURES: [&str; 6] = [
    "run_id",
    "redis_git_sha1",
    "availability_zone",
    "master_replid",
    "master_replid2",
    "clients_per_core",
];

/// Every number in `info`.
pub(super) fn from_info(info: &str) -> String {
    // The samples of one metric must be together.
    let mut metrics = BTreeMap::<String, String>::new();
    let mut add = |name: &str, labels: &str, value: &str| {
        if value.parse().is_ok_and(f64::is_finite) {
            let name = name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
            let line = format!("rdma_kv_{name}{labels} {value}\n");
            metrics.entry(name).or_default().push_str(&line);
        }
    };
    let mut descriptions = Vec::new();
    for (name, value) in info.lines().filter_map(|line| line.split_once(':')) {
        let row =
            TABLES.iter().find_map(|&(start, table)| Some((table, name.strip_prefix(start)?)));
        if let Some((table, key)) = row.filter(|_| value.contains('=')) {
            let labels = format!("{{{}}}", label(table, key));
            for (column, value) in value.split(',').filter_map(|cell| cell.split_once('=')) {
                add(&format!("{table}_{column}"), &labels, value);
            }
        } else if DESCRIPTIONS.contains(&name) {
            descriptions.push(label(name, value));
        } else if !NOT_FIGURES.contains(&name) {
            add(name, "", value);
        }
    }
    add("info", &format!("{{{}}}", descriptions.join(",")), "1");
    metrics.into_values().collect()
}

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""))
}

#[cfg(test)]
mod tests {
    #[test]
    fn rows_become_labels_and_text_is_left_out() {
        let info = "# Server\r\nrole:master\r\nrun_id:123\r\nos:inf\r\nused_memory:5\r\n\r\n\
                    db0:keys=1,expires=2\r\ndb3:keys=3,expires=4\r\nerrorstat_A\"B:count=7\r\n";
        let expected = [
            r#"rdma_kv_db_expires{db="0"} 2"#,
            r#"rdma_kv_db_expires{db="3"} 4"#,
            r#"rdma_kv_db_keys{db="0"} 1"#,
            r#"rdma_kv_db_keys{db="3"} 3"#,
            r#"rdma_kv_error_count{error="A\"B"} 7"#,
            r#"rdma_kv_info{role="master"} 1"#,
            "rdma_kv_used_memory 5",
        ];
        assert_eq!(Vec::from_iter(super::from_info(info).lines()), expected);
    }
}
