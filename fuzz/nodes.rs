//! Reading `nodes.conf`: any file gives a one-line error, or a node that runs and can be saved.

#![no_main]

use rdma_kv_cluster::{Cluster, Settings};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let restore = |file: &[u8]| Cluster::restore(file, Settings::default(), 1, 1000);
    let mut node = match restore(data) {
        Ok(node) => node,
        Err(damage) => return assert!(!damage.to_string().contains(char::is_control)),
    };
    for now in [1000, 100_000] {
        node.tick(now);
        while node.poll_action().is_some() {}
    }
    let again = restore(node.nodes_conf().as_bytes()).expect("what it saves can be read");
    let summary = |node: &Cluster| {
        let all = node
            .nodes()
            .map(|it| (it.id(), it.primary().map(|primary| primary.id()), it.slots().clone()));
        (all.collect::<Vec<_>>(), node.open_slots(), node.current_epoch(), node.last_vote_epoch())
    };
    assert_eq!(summary(&again), summary(&node));
});
