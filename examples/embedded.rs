//! Runs the server inside a program, beside a task of that program's own, until Ctrl-C. It takes
//! the flags of `rdma-kv-server`, and its task publishes the key `uptime`:
//!
//! ```text
//! cargo run --example embedded -- --port 7000 --shmsocket rdma-kv.shm
//! ```

use std::error::Error;
use std::time::{Duration, Instant};

use futures::FutureExt;
use rdma_kv::signal::Signal;
use rdma_kv::{Client, Config, Server, time};

#[rdma_kv::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let config = Config::from_command_line();
    let socket = config.get("shmsocket").filter(|path| !path.is_empty());
    let socket = socket.ok_or("name a socket for the program's own client with --shmsocket")?;

    let mut interrupt = Signal::interrupt()?;
    let server = Server::start(config).await?;
    let client = Client::connect(&format!("shm://{socket}")).await?;
    futures::select! {
        outcome = publish_uptime(&client).fuse() => outcome?,
        outcome = interrupt.recv().fuse() => outcome?,
    }
    server.shutdown().await?;
    println!("the server has stopped");
    Ok(())
}

async fn publish_uptime(client: &Client) -> Result<(), rdma_kv::client::Error> {
    let (started, mut seconds) = (Instant::now(), time::interval(Duration::from_secs(1)));
    loop {
        seconds.tick().await;
        client.set("uptime", started.elapsed().as_secs().to_string()).await?;
    }
}
