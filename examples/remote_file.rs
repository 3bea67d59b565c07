//! Publishes a file in memory. Clients fetch any part by one-sided READs, which the server's code
//! never sees.
//!
//! ```text
//! cargo run --example remote_file -- serve shm://file.shm README.md
//! cargo run --example remote_file -- read shm://file.shm 2 7
//! ```

use std::error::Error;
use std::io::{self, Write};

use rdma_kv_runtime::fabric::{
    Access, Address, Buffer, Incoming, Listener, Message, Options, QueuePair, Region, Remote,
};
use rdma_kv_runtime::spawn;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const CHUNK: u64 = 64 << 10;

#[rdma_kv_runtime::main(cores = 1)]
async fn main() -> Result {
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [role, address, path] if role == "serve" => {
            serve(address.parse()?, &std::fs::read(path)?).await
        }
        [role, address, offset, len] if role == "read" => {
            read(address.parse()?, offset.parse()?, len.parse()?).await
        }
        _ => Err("usage: remote_file serve ADDRESS FILE | read ADDRESS OFFSET LENGTH".into()),
    }
}

async fn serve(address: Address, contents: &[u8]) -> Result {
    let file = Region::new(contents.len(), Access::READ)?;
    file.write(0, contents);
    let listener = Listener::bind(address)?;
    println!("listening on {}", listener.address());
    loop {
        let (incoming, file) = (listener.accept().await?, file.clone());
        spawn(async move {
            if let Err(error) = lend(incoming, &file).await {
                eprintln!("a connection failed: {error}");
            }
        });
    }
}

/// Tells a client where the file is, and keeps it open to that client until it leaves.
async fn lend(incoming: Incoming, file: &Region) -> io::Result<()> {
    let client = incoming.accept(&Options::new()).await?;
    let grant = client.grant(file).await?;
    client.send(Buffer::copy_of(&grant.remote().to_bytes())?).await.0?;
    client.recv(&mut []).await?;
    grant.revoke();
    Ok(())
}

async fn read(address: Address, offset: u64, len: u64) -> Result {
    let server = QueuePair::connect(address, &Options::new()).await?;
    let mut place = [0; Remote::ENCODED_LEN];
    let file = match server.recv(&mut place).await? {
        Some(Message::Data(len)) => Remote::from_bytes(&place[..len]),
        _ => None,
    };
    let file = file.ok_or("the server did not say where its file is")?;
    let wanted = file.slice(offset..offset.saturating_add(len));
    let wanted = wanted.ok_or_else(|| format!("the file has only {} bytes", file.len))?;

    let starts = (0..len).step_by(CHUNK as usize);
    let mut buffer = Buffer::with_capacity(CHUNK as usize)?;
    for chunk in starts.filter_map(|start| wanted.slice(start..len.min(start + CHUNK))) {
        let outcome;
        (outcome, buffer) = server.read(buffer, chunk).await;
        outcome?;
        io::stdout().write_all(&buffer)?;
    }
    Ok(())
}
