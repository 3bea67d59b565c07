//! Talks to a server, ours or Valkey's, over the transport that the URL names:
//!
//! ```text
//! cargo run --example client -- shm://rdma-kv.shm
//! ```

use futures::future::try_join_all;
use rdma_kv::client::{Client, Command, Error};

#[rdma_kv::main(cores = 1)]
async fn main() -> Result<(), Error> {
    let url = std::env::args().nth(1).unwrap_or("tcp://127.0.0.1:6379".into());
    let client = Client::connect(&url).await?;

    client.set("greeting", "hello").await?;
    let greeting: String =
        client.call(Command::new("GETRANGE").arg("greeting").args([0, 3])).await?;
    println!("the greeting starts with {greeting}");

    // Calls that are in flight together are pipelined.
    let visits = try_join_all((0..100).map(|_| client.incr_by("visits", 1))).await?;
    println!("{} visits", visits[99]);
    Ok(())
}
