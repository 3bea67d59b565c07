//! Connecting to a node over the seed's transport if it has that, and otherwise over TCP.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::Path;

use bytes::Bytes;
use rdma_kv_runtime::time::timeout;

use super::Address;
use super::survey::{id_of, optional};
use crate::convert::convert;
use crate::error::timed_out;
use crate::options::Target;
use crate::{Command, Connection, Error, Options, Result};

/// The most addresses of a node's `rdma-bind` that are tried.
const MAX_BINDS: usize = 4;

/// Returns the connection with the options that have made it.
pub(crate) async fn dial(seed: &Options, address: &Address) -> Result<(Connection, Options)> {
    let plain = address.options(seed);
    let (seed_id, seed_address) = {
        let known = seed.memory.lock();
        (known.seed_id.clone(), known.seed.clone())
    };
    let dialled = async {
        if seed_address.as_ref() == Some(address)
            && seed.target != plain.target
            && let Some(found) = first_that_is(&seed_id, vec![seed.clone()]).await
        {
            return Ok(found);
        }
        let mut connection = Connection::connect(&plain).await?;
        // This also shows that it answers, which a connection alone does not.
        let id = id_of(&mut connection).await?;
        let is_local = seed_address.is_some_and(|seed| seed.host == address.host)
            || address.host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        let better = match seed.target {
            _ if address.is_of_seed() => Vec::new(),
            Target::Rdma(..) => rdma_targets(&mut connection, address).await?,
            // What another host calls its socket means nothing here, or leads to a stranger.
            Target::Shm(_) if is_local => Vec::from_iter(shm_target(&mut connection).await?),
            _ => Vec::new(),
        };
        let better = better.into_iter().map(|target| seed.at(target)).collect();
        Ok(first_that_is(&id, better).await.unwrap_or((connection, plain.clone())))
    };
    in_time(&plain, dialled).await
}

/// Gives the steps of connecting their time-out. However they fail, no call has been sent.
pub(super) async fn in_time<T>(
    options: &Options,
    steps: impl Future<Output = Result<T>>,
) -> Result<T> {
    let limit = options.connect_timeout;
    match timeout(limit, steps).await {
        Ok(Err(Error::Unanswered(error))) => {
            let text = format!("cannot connect to {options}: {error}");
            Err(Error::Unsent(std::io::Error::new(error.kind(), text)))
        }
        Ok(outcome) => outcome,
        Err(_) => Err(Error::Unsent(timed_out(&format!("cannot connect to {options}"), limit))),
    }
}

/// The first of these ways that leads to the node `id`. A port that is mapped, or a seed behind a load
/// balancer, may lead to another. They get half of the time, which leaves the rest for TCP.
async fn first_that_is(id: &Option<Bytes>, ways: Vec<Options>) -> Option<(Connection, Options)> {
    let shares = 2 * ways.len() as u32;
    for options in ways {
        let attempt = async {
            let mut connection = Connection::connect(&options).await.ok()?;
            (id_of(&mut connection).await.ok()? == *id).then_some(connection)
        };
        if let Ok(Some(connection)) = timeout(options.connect_timeout / shares, attempt).await {
            return Some((connection, options));
        }
    }
    None
}

/// Where it listens for RDMA, which may be on another network than the one that the cluster knows.
async fn rdma_targets(connection: &mut Connection, address: &Address) -> Result<Vec<Target>> {
    let info = optional(connection, Command::new("INFO").arg("server")).await?;
    let info = convert::<String>(info).unwrap_or_default();
    let settings = settings(connection, ["rdma-port", "rdma-bind"]).await?;
    let told = info.lines().find_map(|line| line.strip_prefix("rdma_port:"));
    let port = match told.or(settings.get("rdma-port").map(String::as_str)) {
        Some(port) => port.parse().unwrap_or(0),
        // It has not told, and the two are often the same.
        None => address.port(),
    };
    let binds = settings.get("rdma-bind").into_iter().flat_map(|binds| binds.split(' '));
    let binds = binds.filter_map(|bind| bind.trim_start_matches('-').parse::<IpAddr>().ok());
    let binds = binds.filter(|ip| !ip.is_unspecified() && !ip.is_loopback());
    let mut hosts = Vec::from_iter(binds.map(|ip| ip.to_string()).take(MAX_BINDS));
    match hosts.iter().position(|host| **host == *address.host) {
        Some(position) => hosts.swap(0, position),
        None => hosts.push(address.host.to_string()),
    }
    Ok(hosts.into_iter().filter(|_| port != 0).map(|host| Target::Rdma(host, port)).collect())
}

async fn shm_target(connection: &mut Connection) -> Result<Option<Target>> {
    let settings = settings(connection, ["dir", "shmsocket"]).await?;
    let socket = settings.get("shmsocket").filter(|socket| !socket.is_empty());
    Ok(settings
        .get("dir")
        .zip(socket)
        .map(|(dir, socket)| Target::Shm(Path::new(dir).join(socket))))
}

async fn settings(
    connection: &mut Connection,
    names: [&str; 2],
) -> Result<HashMap<String, String>> {
    let reply = optional(connection, Command::new("CONFIG").arg("GET").args(names)).await?;
    Ok(convert(reply).unwrap_or_default())
}
