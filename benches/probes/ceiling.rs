//! The server's transports with no work behind them: it finds where each request ends, and gives a
//! fixed reply. It takes the flags of `rdma-kv-server`. No server can be faster with the same client.

use std::cell::{Cell, RefCell};
use std::error::Error;
use std::future::pending;
use std::io;
use std::net::SocketAddr;

use futures::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use rdma_kv::fabric::{Address, Listener};
use rdma_kv::net::TcpListener;
use rdma_kv::{Config, spawn};
use rdma_kv_protocol::resp::{Batch, RequestParser};
use rdma_kv_protocol::stream::{Stream, StreamOptions};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const READ: usize = 64 << 10;

thread_local! {
    /// The reply to every GET, whose value is as long as that of the last SET.
    static VALUE: RefCell<(usize, Vec<u8>)> = RefCell::new((0, b"$0\r\n\r\n".into()));
    static CLIENTS: Cell<usize> = const { Cell::new(0) };
}

fn main() -> Result<(), Box<dyn Error>> {
    let config = Config::from_command_line();
    config.runtime().cores(1).block_on(listen(&config))?
}

async fn listen(config: &Config) -> Result<(), Box<dyn Error>> {
    let setting = |name| config.get(name).unwrap_or_default();
    let port = setting("port").parse()?;
    let socket = Some(setting("shmsocket")).filter(|path| !path.is_empty());
    let mut addresses = Vec::from_iter(socket.map(|path| Address::Shm(path.into())));
    addresses.extend(setting("rdma-bind").parse().map(|ip| SocketAddr::new(ip, port).into()));
    for address in addresses {
        spawn(accept_fabric(Listener::bind(address)?));
    }
    spawn(accept_tcp(TcpListener::bind(SocketAddr::new(setting("bind").parse()?, port))?));
    pending().await
}

async fn accept_tcp(listener: TcpListener) -> io::Result<()> {
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        spawn(counted(stream));
    }
}

async fn accept_fabric(listener: Listener) -> io::Result<()> {
    loop {
        let incoming = listener.accept().await?;
        spawn(async { counted(Stream::accept(incoming, &StreamOptions::new()).await?).await });
    }
}

async fn counted(stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
    CLIENTS.set(CLIENTS.get() + 1);
    let outcome = answer(stream).await;
    CLIENTS.set(CLIENTS.get() - 1);
    outcome
}

async fn answer(mut stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
    let (mut parser, mut batch) = (RequestParser::default(), Batch::new());
    let (mut input, mut filled, mut replies) = (Vec::new(), 0, Vec::new());
    loop {
        input.resize(input.len().max(filled + READ), 0);
        match stream.read(&mut input[filled..]).await? {
            0 => return Ok(()),
            count => filled += count,
        }
        parser.parse(&input[..filled], &mut batch, usize::MAX).map_err(io::Error::other)?;
        let mut quits = false;
        VALUE.with_borrow_mut(|(len, value)| {
            for request in batch.iter(&input[..filled]) {
                match &request[0] {
                    b"GET" => replies.extend(&*value),
                    b"SET" => {
                        if let Some(new) = request.get(2).map(<[u8]>::len).filter(|new| new != len)
                        {
                            (*len, *value) =
                                (new, format!("${new}\r\n{}\r\n", "v".repeat(new)).into());
                        }
                        replies.extend(b"+OK\r\n");
                    }
                    b"PING" => replies.extend(b"+PONG\r\n"),
                    b"INFO" => {
                        replies.extend(format!("+connected_clients:{}\r\n", CLIENTS.get()).bytes())
                    }
                    b"QUIT" => quits = true,
                    _ => replies.extend(b"-ERR unknown command\r\n"),
                }
            }
        });
        input.copy_within(batch.consumed()..filled, 0);
        filled -= batch.consumed();
        stream.write_all(&replies).await?;
        replies.clear();
        if quits {
            return stream.close().await;
        }
    }
}
