//! The connection to a primary.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use futures::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use rdma_kv_client::{Options, open_stream};
use rdma_kv_protocol::internal::ByteStream;
use rdma_kv_protocol::resp::encode_command;
use rdma_kv_protocol::stream::Direct;

use super::Follower;
use crate::config::{Class, Primary, Transport};
use crate::shared::{Peer, Registration, Role};

const MAX_LINE: u64 = 1024;
const BUFFER: usize = 64 << 10;

pub(super) struct Wire {
    pub(super) reader: BufReader<Watched>,
    /// The start of a line that has not all arrived.
    line: Vec<u8>,
}

/// Notes each sign of life, and fails at the stream's end or on `CLIENT KILL`.
pub(super) struct Watched {
    stream: Box<dyn ByteStream>,
    registration: Registration,
    role: Arc<Role>,
}

impl Wire {
    pub(super) async fn connect(
        follower: &Follower,
        primary: &Primary,
        transport: Transport,
    ) -> io::Result<Self> {
        let options = match transport {
            Transport::Tcp => Options::tcp(&primary.host, primary.port),
            Transport::Rdma => Options::rdma(&primary.host, primary.port),
            Transport::Unix => Options::unix(&primary.host),
            Transport::Shm => Options::shm(&primary.host),
        };
        let config = &follower.rulebook.rules().config;
        let class = config.repl_traffic_class.or(config.traffic_class);
        let options = class.into_iter().fold(options, Options::traffic_class);
        let connector = config.tls.connector(transport)?;
        let (mut stream, mut peer) =
            (open_stream(&options).await?, Peer::primary(transport, primary));
        if let Some(connector) = connector {
            stream = Box::new(connector.connect(stream, &primary.host).await?);
            peer = peer.with_tls();
        }
        let registration = follower.clients.list_own(peer);
        registration.client().labels.lock().role = Some(Class::Primary);
        registration.client().refuse_mail();
        registration.client().attach().await;
        let watched = Watched { stream, registration, role: follower.role.clone() };
        Ok(Self { reader: BufReader::with_capacity(BUFFER, watched), line: Vec::new() })
    }

    pub(super) fn direct(&self) -> Option<Direct> {
        self.reader.get_ref().stream.direct()
    }

    pub(super) async fn send(&mut self, words: &[&str]) -> io::Result<()> {
        let mut command = Vec::new();
        encode_command(&mut command, words);
        self.reader.get_mut().stream.write_all(&command).await
    }

    /// The next line that is not blank, as printable text.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no byte is lost.
    pub(super) async fn line(&mut self) -> io::Result<String> {
        loop {
            let room = MAX_LINE - self.line.len() as u64;
            (&mut self.reader).take(room).read_until(b'\n', &mut self.line).await?;
            let line = std::mem::take(&mut self.line);
            match line.trim_ascii() {
                _ if !line.ends_with(b"\n") => return Err(unexpected("a line of over 1 KiB")),
                [] => {}
                text => {
                    return Ok(text
                        .iter()
                        .map(|&it| if it.is_ascii_graphic() { it.into() } else { ' ' })
                        .collect());
                }
            }
        }
    }

    /// Sends a command, and returns its reply, which is an error only if it starts with `-`.
    pub(super) async fn call(&mut self, words: &[&str]) -> io::Result<String> {
        self.send(words).await?;
        self.line().await
    }
}

pub(super) fn unexpected(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("it sent {what}"))
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        if self.registration.client().is_killed() {
            return Poll::Ready(Err(io::Error::other("the link was killed")));
        }
        let count = ready!(Pin::new(&mut self.stream).poll_read(cx, buf))?;
        if count == 0 {
            return Poll::Ready(Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "it closed the connection",
            )));
        }
        let (client, now) = (self.registration.client(), Some(Instant::now()));
        client.gauges.received.add(count);
        client.status.lock().last_active = now;
        self.role.link.lock().heard = now;
        Poll::Ready(Ok(count))
    }
}
