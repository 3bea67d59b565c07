//! The tips in `COMMAND INFO`. They tell a cluster's clients which nodes to send a command to, and
//! how to join the replies. The server itself never looks at them.

/// Each set of tips, and the commands that have it.
#[rustfmt::skip]
const TIPS: &[(&str, &str)] = &[
    ("request_policy:all_nodes response_policy:all_succeeded",
        "acl|deluser acl|save acl|setuser client|setinfo client|setname commandlog|reset \
         config|resetstat config|rewrite config|set script|flush script|load slowlog|reset"),
    ("request_policy:all_nodes nondeterministic_output", "commandlog|get slowlog|get"),
    ("request_policy:all_nodes response_policy:agg_sum", "latency|reset"),
    ("request_policy:all_nodes response_policy:agg_sum nondeterministic_output",
        "commandlog|len slowlog|len"),
    ("nondeterministic_output request_policy:all_nodes response_policy:special",
        "latency|doctor latency|graph latency|histogram latency|history latency|latest"),
    ("request_policy:all_shards response_policy:all_succeeded",
        "flushall flushdb function|delete function|flush function|load function|restore \
         memory|purge ping"),
    ("request_policy:all_shards response_policy:one_succeeded", "function|kill script|kill"),
    ("request_policy:all_shards response_policy:agg_sum", "dbsize"),
    ("request_policy:all_shards response_policy:agg_min", "wait waitaof"),
    ("request_policy:all_shards response_policy:agg_logical_and", "script|exists"),
    ("request_policy:all_shards nondeterministic_output_order", "keys"),
    ("request_policy:all_shards response_policy:special nondeterministic_output", "randomkey"),
    ("nondeterministic_output request_policy:all_shards", "cluster|slot-stats"),
    ("nondeterministic_output request_policy:all_shards response_policy:special",
        "function|stats info memory|doctor memory|malloc-stats memory|stats"),
    ("nondeterministic_output request_policy:special response_policy:special", "clusterscan scan"),
    ("request_policy:multi_shard", "mget"),
    ("request_policy:multi_shard response_policy:agg_sum", "del exists touch unlink"),
    ("request_policy:multi_shard response_policy:all_succeeded", "mset msetex"),
    ("nondeterministic_output",
        "client|info client|list cluster|bumpepoch cluster|count-failure-reports \
         cluster|getkeysinslot cluster|info cluster|links cluster|myshardid cluster|nodes \
         cluster|replicas cluster|shards cluster|slaves cluster|slots dump hrandfield hscan \
         lastsave migrate object|encoding object|freq object|idletime object|refcount pttl spop \
         srandmember sscan time ttl xadd xautoclaim xclaim xinfo|consumers xpending xtrim \
         zrandmember zscan"),
    ("nondeterministic_output_order",
        "command command|docs command|info command|list function|list hgetall hkeys hvals \
         module|list sdiff sinter smembers sunion"),
];

pub(super) fn of(command: &str) -> impl Iterator<Item = &'static str> + Clone + use<> {
    let found = TIPS.iter().find(|(_, names)| names.split(' ').any(|name| name == command));
    found.into_iter().flat_map(|(tips, _)| tips.split(' '))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::command::rows;

    #[test]
    fn every_tip_is_for_a_command_of_the_table() {
        for name in TIPS.iter().flat_map(|(_, names)| names.split(' ')) {
            assert!(rows().iter().any(|row| row.name == name), "{name}");
        }
    }
}
