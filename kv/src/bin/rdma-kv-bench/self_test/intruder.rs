//! Whether each host's device refuses a key that its sender has no right to. All the connections and
//! the memory here are the test's own.

use std::net::{SocketAddr, ToSocketAddrs};

use futures::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use rdma_kv::fabric::{self, Access, Buffer, Message, QueuePair, Region, Remote};
use rdma_kv_protocol::internal::{DIRECT_TRANSFER, FEATURE_PAGE};
use rdma_kv_protocol::resp::encode_command;
use rdma_kv_protocol::stream::{Stream, StreamOptions};

use super::SelfTest;
use crate::Result;

/// A connection on which the server writes one byte wherever it is told to.
struct Writer(BufReader<Stream>);

impl Writer {
    async fn connect(test: &SelfTest, peer: &str) -> Result<Self> {
        let options =
            test.traffic_class.into_iter().fold(StreamOptions::new(), StreamOptions::traffic_class);
        let mut stream = Stream::connect(resolve(test, peer)?, &options).await?;
        stream.negotiate(FEATURE_PAGE, DIRECT_TRANSFER).await?;
        let mut writer = Self(BufReader::new(stream));
        if let Some(password) = &test.password {
            writer.call(&["AUTH", password]).await?;
        }
        writer.call(&["SET", "byte", "x"]).await?;
        Ok(writer)
    }

    /// Returns the first line of the reply.
    async fn call(&mut self, words: &[&str]) -> Result<String> {
        let (mut command, mut line) = (Vec::new(), String::new());
        encode_command(&mut command, words);
        self.0.get_mut().write_all(&command).await?;
        self.0.read_line(&mut line).await?;
        Ok(line)
    }

    /// Whether the byte reaches the start of `region`, if it is sent to `to`.
    async fn reaches(&mut self, region: &Region, to: Remote) -> bool {
        region.write(0, &[0]);
        let (addr, key) = (to.addr.to_string(), to.key.to_string());
        // A refusal ends the connection.
        if self.call(&["GETINTO", "byte", &addr, "1", &key]).await.is_ok() {
            let _ = self.0.read_line(&mut String::new()).await;
        }
        let mut found = [0];
        region.read(0, &mut found);
        found == *b"x"
    }
}

fn resolve(test: &SelfTest, peer: &str) -> Result<SocketAddr> {
    Ok((peer, test.port).to_socket_addrs()?.next().ok_or("the host has no address")?)
}

/// The key has to work where it should, or its refusal elsewhere would show nothing.
fn judge(works_rightly: bool, works_wrongly: bool) -> Result {
    match (works_rightly, works_wrongly) {
        (true, false) => Ok(()),
        (false, _) => Err("the key does not work where it should".into()),
        (_, true) => Err("the key works where it should not".into()),
    }
}

pub(super) async fn released_key(test: &SelfTest, peer: &str) -> Result {
    let (mut writer, region) = (Writer::connect(test, peer).await?, Region::new(1, Access::WRITE)?);
    let grant = writer.0.get_ref().direct().grant(&region).await?;
    let to = grant.remote();
    let before = writer.reaches(&region, to).await;
    grant.release().await;
    judge(before, writer.reaches(&region, to).await)
}

pub(super) async fn key_of_another(test: &SelfTest, peer: &str) -> Result {
    let (mut owner, mut other) =
        (Writer::connect(test, peer).await?, Writer::connect(test, peer).await?);
    let region = Region::new(1, Access::WRITE)?;
    let grant = owner.0.get_ref().direct().grant(&region).await?;
    judge(
        owner.reaches(&region, grant.remote()).await,
        other.reaches(&region, grant.remote()).await,
    )
}

/// Writes to the buffer that the server offers one connection, from that one and from another.
pub(super) async fn buffer_of_another(test: &SelfTest, peer: &str) -> Result {
    let options =
        test.traffic_class.into_iter().fold(fabric::Options::new(), fabric::Options::traffic_class);
    let address = resolve(test, peer)?;
    let owner = QueuePair::connect(address, &options).await?;
    let other = QueuePair::connect(address, &options).await?;
    // An offer ends with an address, a length of 4 bytes and a key.
    let mut offer = [0; 32];
    let (Some(Message::Data(32)), [_, _, addr, last]) =
        (owner.recv(&mut offer).await?, offer.as_chunks().0)
    else {
        return Err("the server has offered no buffer".into());
    };
    let to =
        Remote { addr: u64::from_be_bytes(*addr), len: 1, key: u64::from_be_bytes(*last) as u32 };
    let works =
        async |pair: &QueuePair| Result::Ok(pair.write(Buffer::zeroed(1)?, to).await.0.is_ok());
    judge(works(&owner).await?, works(&other).await?)
}
