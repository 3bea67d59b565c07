//! An echo service on queue pairs, over RDMA or shared memory. It uses only `rdma-kv-runtime`.
//!
//! ```text
//! cargo run --example echo -- serve shm://echo.shm
//! cargo run --example echo -- send shm://echo.shm hello world
//! ```

use std::io;

use rdma_kv_runtime::fabric::{Address, Buffer, Incoming, Listener, Message, Options, QueuePair};
use rdma_kv_runtime::{Handle, spawn_on};

const LONGEST: usize = 4096;

#[rdma_kv_runtime::main]
async fn main() -> io::Result<()> {
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [role, address] if role == "serve" => serve(address.parse()?).await,
        [role, address, words @ ..] if role == "send" => send(address.parse()?, words).await,
        _ => Err(io::Error::other("usage: echo serve ADDRESS | echo send ADDRESS WORD...")),
    }
}

/// Deals connections out to the cores in turn.
async fn serve(address: Address) -> io::Result<()> {
    let listener = Listener::bind(address)?;
    println!("listening on {}", listener.address());
    for core in (0..Handle::current().cores()).cycle() {
        let incoming = listener.accept().await?;
        spawn_on(core, async || {
            if let Err(error) = echo(incoming).await {
                eprintln!("a connection failed: {error}");
            }
        });
    }
    Ok(())
}

async fn echo(incoming: Incoming) -> io::Result<()> {
    let peer = incoming.accept(&Options::new().max_message(LONGEST)).await?;
    let mut bytes = [0; LONGEST];
    while let Some(Message::Data(len)) = peer.recv(&mut bytes).await? {
        peer.send(Buffer::copy_of(&bytes[..len])?).await.0?;
    }
    Ok(())
}

async fn send(address: Address, words: &[String]) -> io::Result<()> {
    let server = QueuePair::connect(address, &Options::new().max_message(LONGEST)).await?;
    let mut bytes = [0; LONGEST];
    for word in words {
        server.send(Buffer::copy_of(word.as_bytes())?).await.0?;
        let Some(Message::Data(len)) = server.recv(&mut bytes).await? else {
            return Err(io::Error::other("the server did not answer"));
        };
        println!("{}", String::from_utf8_lossy(&bytes[..len]));
    }
    Ok(())
}
