//! Spreading a test over a cluster: each client has a hash tag that leads to one primary.

use futures::executor::block_on;
use rdma_kv::client::{Command, Options};
use rdma_kv::{Client, Handle};
use rdma_kv_protocol::resp::{Batch, RequestParser};

use crate::Result;

/// What stands in a key for a [`Primary::tag`], which is just as long.
pub(crate) const TAG: &[u8; 5] = b"{tag}";

#[derive(Clone)]
pub(crate) struct Primary {
    /// The URL by which it has been reached.
    pub(crate) url: String,
    pub(crate) tag: [u8; TAG.len()],
}

pub(crate) fn primaries(runtime: &Handle, options: &Options) -> Result<Vec<Primary>> {
    let options = options.clone();
    let find = async || Client::connect_with(options).await?.primaries().await;
    let nodes = block_on(runtime.spawn_on(0, find))??;
    if nodes.is_empty() {
        return Err("no node of the cluster has any slots".into());
    }
    let primary = |node: &rdma_kv::client::Node| {
        let url = node.options().ok_or_else(|| format!("cannot connect to {}", node.name()))?;
        let tag = tags().find(|tag| node.serves(tag));
        let tag = tag.ok_or_else(|| format!("no tag leads to {}", node.name()))?;
        Ok(Primary { url: url.to_string(), tag })
    };
    nodes.iter().map(primary).collect()
}

/// Always in the same order, so that a run finds the keys of an earlier one.
fn tags() -> impl Iterator<Item = [u8; TAG.len()]> {
    let letters = || (b'0'..=b'z').filter(u8::is_ascii_alphanumeric);
    letters().flat_map(move |a| {
        letters().flat_map(move |b| letters().map(move |c| [b'{', a, b, c, b'}']))
    })
}

/// The commands in `requests`, which a client needs one by one to find their nodes.
pub(crate) fn commands(requests: &[u8], count: usize) -> Result<Vec<Command>> {
    let (mut parser, mut batch) = (RequestParser::default(), Batch::new());
    parser.parse(requests, &mut batch, count)?;
    Ok(batch.iter(requests).map(|it| Command::new(&it[0]).args(it.iter().skip(1))).collect())
}
