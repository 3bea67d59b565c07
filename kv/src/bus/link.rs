//! One connection of the bus: it cuts what arrives into messages, and writes what it is given.

use std::convert::Infallible;
use std::io;
use std::net::{self, IpAddr};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures::channel::mpsc;
use futures::future::select;
use futures::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use futures::{SinkExt, StreamExt};
use rdma_kv_cluster::limits::MAX_PUBLISH_LEN;
use rdma_kv_cluster::{LinkId, PREFIX_LEN, message_len};
use rdma_kv_protocol::internal::ByteStream;
use rdma_kv_runtime::net::TcpStream;
use rdma_kv_runtime::yield_now;
use tracing::debug;

use crate::config::resolve;
use crate::config::tls::Tls;

/// A message is read in pieces, so that it takes memory only as it arrives. Its first is free of charge.
const PIECE: usize = 64 << 10;

/// The most bytes of long messages that all links together may hold.
const BUDGET: usize = 2 * MAX_PUBLISH_LEN;

/// What the bus's task is told.
pub(super) enum Event {
    Arrived(net::TcpStream),
    /// With our own address on that link.
    Connected(LinkId, IpAddr),
    Message(LinkId, Bytes, Charge),
    Closed(LinkId),
}

/// The bytes that are charged at present.
#[derive(Clone, Default)]
pub(super) struct Budget(Arc<AtomicUsize>);

/// One message's part of that, which is given back when this is dropped.
pub(super) struct Charge(Budget, usize);

impl Charge {
    fn add(&mut self, bytes: usize) -> io::Result<()> {
        self.1 += bytes;
        if self.0.0.fetch_add(bytes, Relaxed) > BUDGET {
            return Err(io::Error::other("too many long messages are arriving at once"));
        }
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.0.0.fetch_sub(self.1, Relaxed);
    }
}

pub(super) struct Opened {
    stream: Box<dyn ByteStream>,
    /// Our own address, if it was we who connected.
    local: Option<IpAddr>,
}

impl Opened {
    pub(super) async fn connect(host: &str, port: u16, tls: &Tls) -> io::Result<Self> {
        let socket = TcpStream::connect(resolve(host, port).await?).await?;
        socket.set_nodelay(true)?;
        let local = Some(socket.local_addr()?.ip().to_canonical());
        let stream: Box<dyn ByteStream> = match tls.connector_if(tls.cluster)? {
            Some(connector) => Box::new(connector.connect(Box::new(socket), host).await?),
            None => Box::new(socket),
        };
        Ok(Self { stream, local })
    }

    pub(super) async fn accept(socket: net::TcpStream, tls: &Tls) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        let socket = Box::new(TcpStream::from_std(socket)?);
        let stream: Box<dyn ByteStream> = match tls.bus_acceptor()? {
            Some(acceptor) => Box::new(acceptor.accept(socket, async || yield_now().await).await?),
            None => socket,
        };
        Ok(Self { stream, local: None })
    }
}

pub(super) struct Link {
    pub(super) id: LinkId,
    pub(super) events: mpsc::Sender<Event>,
    pub(super) unsent: mpsc::UnboundedReceiver<Bytes>,
    /// The bytes in `unsent`.
    pub(super) backlog: Arc<AtomicUsize>,
    pub(super) budget: Budget,
}

impl Link {
    pub(super) async fn run(mut self, opening: impl Future<Output = io::Result<Opened>>) {
        let Err(error) = self.converse(opening).await;
        debug!("link {} of the bus has ended: {error}", self.id);
        let _ = self.events.send(Event::Closed(self.id)).await;
    }

    async fn converse(
        &mut self,
        opening: impl Future<Output = io::Result<Opened>>,
    ) -> io::Result<Infallible> {
        let Self { id, events, unsent, backlog, budget } = self;
        // Boxed, or the link would have room for a handshake all its life.
        let Opened { stream, local } = Box::pin(opening).await?;
        if let Some(ip) = local {
            events.send(Event::Connected(*id, ip)).await.map_err(io::Error::other)?;
        }
        let (reader, writer) = stream.split();
        let mut reader = BufReader::new(reader);
        let reading = async {
            loop {
                let (message, charge) = read_message(&mut reader, budget).await?;
                events
                    .send(Event::Message(*id, message, charge))
                    .await
                    .map_err(io::Error::other)?;
            }
        };
        select(pin!(reading), pin!(write_all(writer, unsent, backlog))).await.factor_first().0
    }
}

async fn read_message(
    reader: &mut (impl AsyncRead + Unpin),
    budget: &Budget,
) -> io::Result<(Bytes, Charge)> {
    let mut prefix = [0; PREFIX_LEN];
    reader.read_exact(&mut prefix).await?;
    let len = message_len(&prefix).map_err(|it| io::Error::new(io::ErrorKind::InvalidData, it))?;
    let (mut message, mut charge) = (prefix.to_vec(), Charge(budget.clone(), 0));
    while let start = message.len()
        && start < len
    {
        if start > PIECE {
            charge.add(PIECE)?;
        }
        message.resize(len.min(start + PIECE), 0);
        reader.read_exact(&mut message[start..]).await?;
    }
    Ok((message.into(), charge))
}

async fn write_all(
    writer: impl AsyncWrite + Unpin,
    unsent: &mut mpsc::UnboundedReceiver<Bytes>,
    backlog: &AtomicUsize,
) -> io::Result<Infallible> {
    let mut writer = BufWriter::new(writer);
    loop {
        let message = unsent.next().await.ok_or(io::ErrorKind::NotConnected)?;
        writer.write_all(&message).await?;
        if backlog.fetch_sub(message.len(), Relaxed) == message.len() {
            writer.flush().await?;
        }
    }
}
