//! The connections over which `MIGRATE` sends keys to other servers. Floor 5.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use rdma_kv_client::{Options, open_stream};
use rdma_kv_protocol::internal::ByteStream;
use rdma_kv_runtime::time::timeout;

use crate::config::Config;
use crate::shared::{Commands, Parcel, Parcels, Receipt, Rulebook};

/// How many connections are kept for a next parcel, and for how long.
const MAX_KEPT: usize = 64;
const KEPT_FOR: Duration = Duration::from_secs(10);

/// The other server has to take this much within a parcel's patience.
const PIECE: usize = 64 << 10;

const MAX_LINE: u64 = 1024;

/// Delivers parcels, for as long as it is polled.
pub(crate) async fn deliver(
    Parcels { mut queue, open_connections }: Parcels,
    rulebook: Arc<Rulebook>,
) {
    // By host, port and whether it is encrypted.
    let mut kept = HashMap::<(String, u16, bool), Link>::new();
    loop {
        let oldest = kept.values().map(|link| link.used.elapsed()).max();
        let left = oldest.map_or(Duration::MAX, |idle| KEPT_FOR.saturating_sub(idle));
        let next = timeout(left, queue.next()).await;
        kept.retain(|_, link| link.used.elapsed() < KEPT_FOR);
        open_connections.store(kept.len(), Relaxed);
        let Ok(next) = next else { continue };
        let Some((parcel, done)) = next else { return };

        let (config, mut receipt) = (&rulebook.rules().config, Receipt::default());
        let address = (parcel.host.clone(), parcel.port, is_encrypted(config));
        match carry(&parcel, config, kept.remove(&address), &mut receipt).await {
            Ok(link) if kept.len() < MAX_KEPT => drop(kept.insert(address, link)),
            Ok(_) => {}
            Err(failure) => _ = receipt.failure.get_or_insert(failure),
        }
        open_connections.store(kept.len(), Relaxed);
        let _ = done.send(receipt);
    }
}

fn is_encrypted(config: &Config) -> bool {
    if config.cluster.is_on { config.tls.cluster } else { config.tls.replication }
}

/// Returns the connection, if it can be used again.
async fn carry(
    parcel: &Parcel,
    config: &Config,
    kept: Option<Link>,
    receipt: &mut Receipt,
) -> Result<Link, String> {
    let mut link = greet(parcel, config, kept).await?;
    link.exchange(&parcel.commands, parcel.patience, receipt).await?;
    Ok(link)
}

/// The greeting also tells whether the other server has closed a connection that was kept.
async fn greet(parcel: &Parcel, config: &Config, mut kept: Option<Link>) -> Result<Link, String> {
    loop {
        let (is_fresh, mut receipt) = (kept.is_none(), Receipt::default());
        let mut link = match kept.take() {
            Some(link) => link,
            None => Link::connect(parcel, config).await?,
        };
        match link.exchange(&parcel.greeting, parcel.patience, &mut receipt).await {
            Ok(()) => return receipt.failure.map_or(Ok(link), Err),
            Err(failure) if is_fresh => return Err(failure),
            Err(_) => {}
        }
    }
}

struct Link {
    stream: BufReader<Box<dyn ByteStream>>,
    used: Instant,
}

impl Link {
    async fn connect(parcel: &Parcel, config: &Config) -> Result<Self, String> {
        let open = async {
            let stream = open_stream(&Options::tcp(&parcel.host, parcel.port)).await?;
            Ok(match config.tls.connector_if(is_encrypted(config))? {
                Some(connector) => Box::new(connector.connect(stream, &parcel.host).await?),
                None => stream,
            })
        };
        let stream = step("connecting to the client", parcel.patience, open).await?;
        Ok(Self { stream: BufReader::new(stream), used: Instant::now() })
    }

    /// A parcel has few enough commands that their replies can wait until all have been sent.
    async fn exchange(
        &mut self,
        commands: &Commands,
        patience: Duration,
        receipt: &mut Receipt,
    ) -> Result<(), String> {
        for piece in commands.bytes.chunks(PIECE) {
            step("writing to target instance", patience, self.stream.write_all(piece)).await?;
        }
        for _ in 0..commands.count {
            let refusal = step("reading to target instance", patience, self.reply()).await?;
            receipt.accepted.push(refusal.is_none());
            let failure = refusal.map(|it| format!("ERR Target instance replied with error: {it}"));
            receipt.failure = receipt.failure.take().or(failure);
        }
        self.used = Instant::now();
        Ok(())
    }

    /// Returns the error, if the reply is one. A key is deleted for nothing but an `OK`.
    async fn reply(&mut self) -> io::Result<Option<String>> {
        let mut line = Vec::new();
        (&mut self.stream).take(MAX_LINE).read_until(b'\n', &mut line).await?;
        match &line[..] {
            b"+OK\r\n" => Ok(None),
            [b'-', error @ .., b'\r', b'\n'] => Ok(Some(String::from_utf8_lossy(error).into())),
            [] => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Err(io::Error::new(io::ErrorKind::InvalidData, "that is no reply of Valkey's")),
        }
    }
}

async fn step<T>(
    doing: &str,
    patience: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> Result<T, String> {
    let outcome = timeout(patience, work).await.unwrap_or(Err(io::ErrorKind::TimedOut.into()));
    outcome.map_err(|error| format!("IOERR error or timeout {doing}: {error}"))
}
