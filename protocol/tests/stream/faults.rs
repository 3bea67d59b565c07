//! A connection that is cut at every step of an exchange, under seeded delays.

use futures::{AsyncReadExt, AsyncWriteExt};
use rdma_kv_protocol::stream::{Stream, StreamOptions};

use crate::harness::*;

/// Echoes `sent` through small buffers, and returns what each end received before it stopped.
async fn echo(sent: &[u8]) -> (Vec<u8>, Vec<u8>) {
    let (listener, options) = (shm_listener(), StreamOptions::new().rx_size(64).features(1, 1));
    let (mut at_client, mut at_server) = (Vec::new(), Vec::new());
    let client = async {
        let mut stream = Stream::connect(listener.address(), &options).await?;
        stream.negotiate(1, 1).await?;
        let (reader, mut writer) = stream.split();
        let mut reader = reader.take(sent.len() as u64);
        let (written, read) =
            futures::join!(writer.write_all(sent), reader.read_to_end(&mut at_client));
        written.and(read)
    };
    let server = async {
        let (mut stream, mut bytes) =
            (Stream::accept(listener.accept().await?, &options).await?, [0; 50]);
        while let count @ 1.. = stream.read(&mut bytes).await? {
            at_server.extend_from_slice(&bytes[..count]);
            stream.write_all(&bytes[..count]).await?;
        }
        std::io::Result::Ok(())
    };
    let _ = futures::join!(client, server);
    (at_client, at_server)
}

#[test]
fn both_ends_stop_and_have_a_prefix_of_the_bytes() {
    let sent = pattern(300);
    for seed in 0..8 {
        for step in 0.. {
            println!("seed {seed}, cut at step {step}");
            inject(Some(Faults { seed, cut_at: Some(step) }));
            let mut received = Default::default();
            run(async { received = echo(&sent).await });
            let (at_client, at_server) = received;
            assert!(sent.starts_with(&at_server) && at_server.starts_with(&at_client));
            if inject(None).unwrap().cut_at.is_some() {
                assert!(step > 20 && at_client == sent);
                break;
            }
        }
    }
}
