use std::io::{ErrorKind, IoSlice, Read};
use std::time::Duration;

use futures::future::{join, join_all};
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, FutureExt};
use rdma_kv_runtime::net::*;
use rdma_kv_runtime::{Builder, IoBackend, block_on, spawn_on, time, yield_now};

use crate::everywhere;

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|i| (i % 251) as u8).collect()
}

fn listen() -> TcpListener {
    TcpListener::bind("127.0.0.1:0".parse().unwrap()).unwrap()
}

async fn pair() -> (TcpStream, TcpStream) {
    let listener = listen();
    let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let (server, peer) = listener.accept().await.unwrap();
    assert_eq!(peer, client.local_addr().unwrap());
    (client, server)
}

async fn echo(stream: impl AsyncRead + AsyncWrite) {
    let (reader, mut writer) = stream.split();
    futures::io::copy(reader, &mut writer).await.unwrap();
}

async fn round_trip(stream: impl AsyncRead + AsyncWrite) {
    let sent = pattern(3 << 20);
    let mut received = Vec::new();
    let (mut reader, mut writer) = stream.split();
    let send = async {
        writer.write_all(&sent).await.unwrap();
        writer.close().await.unwrap();
    };
    join(send, reader.read_to_end(&mut received)).await.1.unwrap();
    assert!(received == sent);
}

#[test]
fn tcp_echoes_from_another_core() {
    everywhere(async || {
        let listener = listen();
        let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (accepted, _) = listener.accept_std().await.unwrap();
        let server = spawn_on(1, || echo(TcpStream::from_std(accepted).unwrap()));
        round_trip(client).await;
        server.await.unwrap();
    });
}

#[test]
fn unix_echoes() {
    everywhere(async || {
        let path = std::env::temp_dir().join(format!("rdma-kv-echo-{}.sock", std::process::id()));
        let listener = UnixListener::bind(&path).unwrap();
        let client = UnixStream::connect(&path).await.unwrap();
        std::fs::remove_file(&path).unwrap();
        join(echo(listener.accept().await.unwrap()), round_trip(client)).await;
    });
}

#[test]
fn more_connections_than_one_submission_holds() {
    everywhere(async || {
        let mut pairs = Vec::new();
        for _ in 0..300 {
            pairs.push(pair().await);
        }
        join_all(pairs.into_iter().map(async |(mut client, mut server)| {
            let parts = [IoSlice::new(b"a"), IoSlice::new(b""), IoSlice::new(b"b")];
            assert_eq!(client.write_vectored(&parts).await.unwrap(), 2);
            let mut bytes = [0; 2];
            server.read_exact(&mut bytes).await.unwrap();
            assert_eq!(&bytes, b"ab");
        }))
        .await;
    });
}

#[test]
fn dropped_reads_lose_nothing() {
    everywhere(async || {
        let (mut client, mut server) = pair().await;
        client.set_nodelay(true).unwrap();
        for byte in 0..50 {
            assert!(server.read(&mut [0; 8]).now_or_never().is_none());
            client.write_all(&[byte]).await.unwrap();
            client.flush().await.unwrap();
            yield_now().await;
            let mut bytes = [0; 8];
            assert_eq!((server.read(&mut bytes).await.unwrap(), bytes[0]), (1, byte));
        }
    });
}

#[test]
fn a_dropped_stream_delivers_what_was_written_and_then_ends() {
    everywhere(async || {
        let (mut client, mut server) = pair().await;
        assert!(client.read(&mut [0]).now_or_never().is_none());
        let sent = pattern(8 << 20);
        let mut received = Vec::new();
        let bytes = &sent;
        let send = async move { client.write_all(bytes).await.unwrap() };
        join(send, server.read_to_end(&mut received)).await.1.unwrap();
        assert!(received == sent);
    });
}

#[test]
fn a_last_write_survives_shutdown() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    everywhere(async || {
        let mut stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        stream.write_all(b"last ").await.unwrap();
        stream.write_all(b"words").await.unwrap();
    });
    for stream in listener.incoming().take(6) {
        let mut text = String::new();
        stream.unwrap().read_to_string(&mut text).unwrap();
        assert_eq!(text, "last words");
    }
}

#[test]
fn a_peer_that_does_not_read_holds_the_writer_back_until_it_leaves() {
    everywhere(async || {
        let (mut client, server) = pair().await;
        let chunk = vec![0; 1 << 20];
        let mut written = 0;
        while let Ok(count) = time::timeout(Duration::from_millis(30), client.write(&chunk)).await {
            written += count.unwrap();
            assert!(written < 256 << 20);
        }
        drop(server);
        while client.write(&chunk).await.is_ok() {}
    });
}

#[test]
fn a_dropped_listener_frees_its_port_at_once() {
    everywhere(async || {
        let listener = listen();
        let address = listener.local_addr().unwrap();
        assert_eq!(TcpListener::bind(address).unwrap_err().kind(), ErrorKind::AddrInUse);
        assert!(time::timeout(Duration::from_millis(1), listener.accept()).await.is_err());
        drop(listener);
        drop(TcpListener::bind(address).unwrap());
        assert_eq!(
            TcpStream::connect(address).await.unwrap_err().kind(),
            ErrorKind::ConnectionRefused
        );
    });
}

#[test]
fn a_stream_that_outlives_its_runtime_fails_cleanly() {
    for backend in [IoBackend::IoUring, IoBackend::Epoll] {
        let (mut stream, _peer) =
            Builder::new().cores(1).io_backend(backend).block_on(pair()).unwrap();
        let error = block_on(stream.read(&mut [0])).unwrap().unwrap_err();
        assert_eq!(error.to_string(), "the runtime has shut down");
    }
}
