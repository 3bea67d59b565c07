//! The client and the tools, given the address of one node of a cluster.

mod batches;
mod calls;
mod changes;
mod faults;
mod fleet;
mod mock;
mod tools;

use anyhow::Result;
use rdma_kv::block_on;
use rdma_kv::client::{Client, Options, Version};

use self::fleet::Fleet;
use crate::{device, ours, valkey};

/// All that leaves the slots where they are shares one cluster, which takes seconds to form.
fn exercise(fleet: &Fleet, has_shm: bool) -> Result<()> {
    block_on(async {
        let seed = &fleet.nodes[1];
        let options = |endpoint: rdma_kv_benches::Endpoint| endpoint.url().parse::<Options>();
        let mut seeds = vec![
            (options(seed.tcp())?, ["tcp"; 3]),
            (options(seed.unix())?.version(Version::Resp3), ["tcp", "unix", "tcp"]),
        ];
        seeds.extend(has_shm.then_some((options(seed.shm())?, ["shm"; 3])));
        for (options, transports) in seeds {
            let client = Client::connect_with(options.clone()).await?;
            calls::find_their_nodes(fleet, &client).await?;
            assert_eq!(calls::transports(&client).await?, transports);
            let traffic = batches::are_split(fleet, &options).await?;
            let is_direct = transports == ["shm"; 3];
            assert_eq!(
                (traffic.copied_bytes == 0, traffic.direct_bytes > 0),
                (is_direct, is_direct)
            );
            assert_eq!(fleet.errors("MOVED")?, 0);
        }
        for version in [Version::Resp2, Version::Resp3] {
            calls::shard_channels_are_found(fleet, &options(seed.tcp())?.version(version)).await?;
        }
        anyhow::Ok(())
    })??;
    tools::work(fleet, if has_shm { fleet.nodes[1].shm() } else { fleet.nodes[1].tcp() })
}

#[test]
fn our_nodes_are_reached_and_followed() -> Result<()> {
    let fleet = Fleet::start(ours, [None; 4])?;
    exercise(&fleet, true)?;
    changes::are_followed(fleet, true)
}

#[test]
#[ignore = "needs Valkey"]
fn host_valkeys_nodes_are_reached_and_followed() -> Result<()> {
    let fleet = Fleet::start(valkey, [None; 4])?;
    exercise(&fleet, false)?;
    changes::are_followed(fleet, false)
}

#[test]
#[ignore = "needs an RDMA device"]
fn each_node_is_reached_over_rdma_if_it_has_that() -> Result<()> {
    batches::go_over_rdma(&Fleet::start(ours, [device()?, device()?, None])?)
}
