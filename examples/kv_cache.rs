//! Stores the KV-cache chunks of a prompt in batches, and fetches them back, with no copy on either
//! side. The regions stand for the pinned host memory that a GPU copies to and from:
//!
//! ```text
//! cargo run --release --example kv_cache -- shm://rdma-kv.shm
//! ```

use std::error::Error;
use std::time::Instant;

use rdma_kv::Client;
use rdma_kv::fabric::{Access, Region};

const CHUNK: usize = 1 << 20;
const BATCH: usize = 4;
const BATCHES: usize = 2;

#[rdma_kv::main(cores = 1)]
async fn main() -> Result<(), Box<dyn Error>> {
    let url = std::env::args().nth(1).unwrap_or("tcp://127.0.0.1:6379".into());
    let client = Client::connect(&url).await?;
    // Made and granted once, since registering memory takes far longer than moving it.
    let outgoing = Region::relaxed(BATCH * CHUNK, Access::READ)?;
    let incoming = Region::relaxed(BATCH * CHUNK, Access::WRITE)?;
    let _grants = (client.grant(&outgoing).await?, client.grant(&incoming).await?);

    let started = Instant::now();
    for batch in 0..BATCHES {
        for slot in 0..BATCH {
            outgoing.write(slot * CHUNK, &compute(batch * BATCH + slot));
        }
        client.mset_from(chunks(batch, &outgoing)).await?;
    }
    for batch in 0..BATCHES {
        for (slot, found) in
            client.mget_into(chunks(batch, &incoming)).await?.into_iter().enumerate()
        {
            let mut chunk = vec![0; found?.ok_or("a chunk has been evicted")?];
            incoming.read(slot * CHUNK, &mut chunk);
            assert!(chunk == compute(batch * BATCH + slot));
        }
    }
    println!("stored and fetched {} chunks in {:.1?}", BATCHES * BATCH, started.elapsed());
    Ok(())
}

/// The key of each chunk of a batch, with its place in `region`.
fn chunks(
    batch: usize,
    region: &Region,
) -> impl Iterator<Item = (String, &Region, std::ops::Range<usize>)> {
    (0..BATCH).map(move |slot| {
        (format!("prompt:chunk:{}", batch * BATCH + slot), region, slot * CHUNK..(slot + 1) * CHUNK)
    })
}

/// In place of a model's attention states.
fn compute(chunk: usize) -> Vec<u8> {
    vec![chunk as u8; CHUNK]
}
