//! Shares one connection among tokio's tasks:
//!
//! ```text
//! cargo run --example client_from_tokio -- shm://rdma-kv.shm
//! ```

use rdma_kv::client::SendClient;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).unwrap_or("tcp://127.0.0.1:6379".into());
    let client = SendClient::connect(&url).await?;

    let mut tasks = tokio::task::JoinSet::new();
    for _ in 0..8 {
        let client = client.clone();
        tasks.spawn(async move { client.incr_by("workers", 1).await });
    }
    while let Some(outcome) = tasks.join_next().await {
        outcome??;
    }
    println!("{} workers", client.incr_by("workers", 0).await?);
    Ok(())
}
