//! One client of a test, which sends a pipeline and waits for all of its replies.

use bytes::Bytes;
use futures::future::try_join_all;
use rdma_kv::Client;
use rdma_kv::client::{Command, Connection, LastingGrant, Options, Value};
use rdma_kv::fabric::{Access, Region};

use crate::Result;
use crate::cluster::{Primary, commands};
use crate::workload::{Transfer, Workload};

pub(crate) enum Caller {
    Stream(Box<Connection>),
    Cluster(Client),
    /// The region has a place for each value of a pipeline.
    Direct {
        client: Client,
        region: Region,
        _grant: LastingGrant,
        transfer: Transfer,
        value_len: usize,
    },
}

impl Caller {
    /// The server's side of the set-up is done only once it answers, so this waits for that.
    pub(crate) async fn connect(
        options: &Options,
        workload: &Workload,
        primary: Option<&Primary>,
    ) -> Result<Self> {
        let Some(transfer) = workload.transfer else {
            if let Some(Primary { tag, .. }) = primary {
                let client = Client::connect_with(options.clone()).await?;
                client.exists(tag).await?;
                return Ok(Self::Cluster(client));
            }
            let mut connection = Connection::connect(options).await?;
            connection.call::<()>(Command::new("PING")).await?;
            return Ok(Self::Stream(connection.into()));
        };
        let (client, value_len) =
            (Client::connect_with(options.clone()).await?, workload.shape.value_len);
        let len = (value_len * workload.shape.pipeline).max(1);
        let region = Region::relaxed(len, Access::READ | Access::WRITE)?;
        region.write(0, &vec![b'v'; len]);
        let _grant = client.grant(&region).await?;
        Ok(Self::Direct { client, region, _grant, transfer, value_len })
    }

    /// `requests` are `count` commands, or for direct transfer as many keys.
    pub(crate) async fn exchange(&mut self, requests: Bytes, count: u64) -> Result {
        match self {
            Self::Stream(connection) => {
                connection.send_encoded(requests);
                for _ in 0..count {
                    check(&connection.receive().await?)?;
                }
            }
            Self::Cluster(client) => {
                let replies = client.pipeline(commands(&requests, count as usize)?).await?;
                replies.iter().try_for_each(check)?;
            }
            Self::Direct { client, region, transfer, value_len, .. } => {
                let call = async |(place, key): (usize, &[u8])| {
                    let range = place * *value_len..(place + 1) * *value_len;
                    match transfer {
                        Transfer::Set => client.set_from(key, region, range).await,
                        Transfer::Get => client.get_into(key, region, range).await.map(drop),
                    }
                };
                let keys = requests.chunks(requests.len() / count as usize);
                try_join_all(keys.enumerate().map(call)).await?;
            }
        }
        Ok(())
    }
}

fn check(reply: &Value) -> Result {
    match reply {
        Value::Error(text) => Err(format!("the server replied: {}", text.escape_ascii()).into()),
        _ => Ok(()),
    }
}
