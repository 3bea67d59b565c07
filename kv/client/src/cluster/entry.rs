//! Finding out whether a URL leads to a cluster.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;

use super::Cluster;
use super::dial::in_time;
use super::keys::KeyTable;
use super::survey::{ask_seed, optional, survey};
use crate::client::Reach;
use crate::convert::convert;
use crate::driver::Peer;
use crate::link::Link;
use crate::{Command, Connection, Error, Options, Result, Value};

pub(crate) async fn connect(options: &Options) -> Result<Reach> {
    let alone =
        |connection| Reach::Server(Link::new(options.clone(), Peer::Server, Some(connection)));
    if options.cluster == Some(false) {
        return Connection::connect(options).await.map(alone);
    }
    let keys = options.memory.lock().keys.clone();
    if let Some(keys) = keys {
        match survey(options).await {
            Ok((map, _)) => return Ok(Reach::Cluster(Cluster::new(options, map, keys, None))),
            // The seed may be no node any more.
            Err(Error::Server(_)) => {}
            Err(error) => return Err(error),
        }
    }
    in_time(options, async {
        let mut connection = Connection::connect(options).await?;
        if options.cluster.is_none() {
            match connection.call(Command::new("HELLO")).await {
                Ok(hello) if is_of_cluster(&hello) => {}
                // It may be a node, and has not said.
                Err(Error::Server(text)) if text.starts_with("ERR max number of clients") => {
                    return Err(Error::Server(text));
                }
                // A proxy such as twemproxy hangs up on a command that it does not know.
                Err(Error::Unanswered(error)) if error.kind() != std::io::ErrorKind::TimedOut => {
                    return Connection::connect(options).await.map(alone);
                }
                Err(error @ Error::Unanswered(_)) => return Err(error),
                _ => return Ok(alone(connection)),
            }
        }
        let map = ask_seed(options, &mut connection).await?;
        let keys =
            Arc::new(KeyTable::parse(optional(&mut connection, Command::new("COMMAND")).await?));
        options.memory.lock().keys = Some(keys.clone());
        Ok(Reach::Cluster(Cluster::new(options, map, keys, Some(connection))))
    })
    .await
}

fn is_of_cluster(hello: &Value) -> bool {
    let fields = convert::<HashMap<Bytes, Value>>(hello.clone()).unwrap_or_default();
    matches!(fields.get(&b"mode"[..]), Some(Value::Bulk(mode) | Value::Simple(mode)) if mode == "cluster")
}
