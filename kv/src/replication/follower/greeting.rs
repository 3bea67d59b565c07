//! Reaching a primary over the best transport, logging in, and saying who we are.

use std::io;
use std::time::Duration;

use rdma_kv_protocol::internal::VALKEY_VERSION;
use rdma_kv_runtime::time::timeout;
use tracing::warn;

use super::Follower;
use super::handover::note_lockout;
use super::wire::{Wire, unexpected};
use crate::config::{Primary, Transport};

/// How long a link over RDMA may take to open, when there is one over TCP to fall back on.
const UPGRADE_TIME: Duration = Duration::from_secs(3);

pub(super) async fn open(follower: &Follower, primary: &Primary) -> io::Result<Wire> {
    let config = &follower.rulebook.rules().config;
    let mut wire = log_in(follower, primary, config.repl_transport).await?;
    if config.cluster.is_on
        && config.cluster.syncs_by_rdma
        && config.repl_transport == Transport::Tcp
        && config.rdma_port != Some(0)
        && !config.tls.replication
    {
        upgrade(follower, primary, &mut wire).await?;
    }
    introduce(follower, &mut wire).await?;
    Ok(wire)
}

/// A cluster knows only its nodes' TCP ports, so the primary is asked. Valkey answers with an error.
async fn upgrade(follower: &Follower, primary: &Primary, wire: &mut Wire) -> io::Result<()> {
    let answer = wire.call(&["REPLCONF", "rdma-port", "?"]).await?;
    if let Some(port @ 1..) = answer.strip_prefix(':').and_then(|port| port.parse().ok()) {
        let primary = Primary { port, ..primary.clone() };
        let opened = timeout(UPGRADE_TIME, log_in(follower, &primary, Transport::Rdma)).await;
        match opened.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())) {
            Ok(better) => *wire = better,
            Err(error) => warn!("following over TCP, since RDMA to {primary} has failed: {error}"),
        }
    }
    Ok(())
}

async fn log_in(follower: &Follower, primary: &Primary, transport: Transport) -> io::Result<Wire> {
    let mut wire = Wire::connect(follower, primary, transport).await?;
    let config = &follower.rulebook.rules().config;
    if let Some(password) = &config.primary_password {
        let user = Some(&*config.primary_user).filter(|user| !user.is_empty());
        let answer = wire
            .call(&Vec::from_iter(["AUTH"].into_iter().chain(user).chain([password.reveal()])))
            .await?;
        if let Some(error) = answer.strip_prefix('-') {
            note_lockout(follower);
            // The rest of it might repeat the password.
            return Err(unexpected(&format!(
                "{}, for primaryauth",
                error.split(' ').next().unwrap_or_default()
            )));
        }
    }
    Ok(wire)
}

async fn introduce(follower: &Follower, wire: &mut Wire) -> io::Result<()> {
    let config = &follower.rulebook.rules().config;
    let tls_port = if config.tls.replication { config.tls.port } else { 0 };
    let port = [config.announced_port, tls_port, config.port, config.rdma_port.unwrap_or(0)]
        .into_iter()
        .find(|&port| port != 0);
    let table = wire.direct().map(|_| ["capa", "table"]);
    // As in Valkey, a primary need not know of these. It says what matters when it is asked to sync.
    wire.call(&["REPLCONF", "listening-port", &port.unwrap_or(0).to_string()]).await?;
    if !config.announced_host.is_empty() {
        wire.call(&["REPLCONF", "ip-address", &config.announced_host]).await?;
    }
    if let Some(node) = &follower.node {
        let name = node.with(|machine, _| machine.my_id());
        wire.call(&["REPLCONF", "set-cluster-node-id", name.as_str()]).await?;
    }
    // Or Valkey sends nothing that version 11 of the format cannot hold.
    wire.call(&["REPLCONF", "version", VALKEY_VERSION]).await?;
    wire.call(&Vec::from_iter(
        ["REPLCONF", "capa", "eof", "capa", "psync2"]
            .into_iter()
            .chain(table.into_iter().flatten()),
    ))
    .await
    .map(drop)
}
