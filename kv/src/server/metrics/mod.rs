//! The Prometheus endpoint: as much HTTP as one `GET /metrics` on each connection needs.

mod exposition;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::io::{AsyncReadExt, AsyncWriteExt, copy, sink};
use futures::{StreamExt, stream};
use rdma_kv_runtime::net::{TcpListener, TcpStream};
use rdma_kv_runtime::time::{sleep, timeout};

use crate::command::full_info;
use crate::shared::Shared;

/// Served at once on each address. Others wait in the kernel's backlog.
const MAX_CONNECTIONS: usize = 8;

/// The request line and the headers together.
const MAX_REQUEST: usize = 8 << 10;

/// From accepting a connection to closing it.
const MAX_TIME: Duration = Duration::from_secs(5);

/// The pause after a failure to accept, which would only repeat.
const RETRY: Duration = Duration::from_millis(100);

pub(super) async fn serve(listener: TcpListener, server: Arc<Shared>) {
    let arrivals = stream::repeat(&listener).then(TcpListener::accept);
    let visit = async |arrival: io::Result<(TcpStream, _)>| match arrival {
        Ok((stream, _)) => drop(timeout(MAX_TIME, answer(stream, &server)).await),
        Err(_) => sleep(RETRY).await,
    };
    arrivals.for_each_concurrent(MAX_CONNECTIONS, visit).await;
}

async fn answer(mut stream: TcpStream, server: &Shared) -> io::Result<()> {
    let head = read_head(&mut stream).await?;
    let mut words = head.iter().flat_map(|head| head.split(|byte| b" ?".contains(byte)));
    let (method, path) = (words.next(), words.next());
    let (status, body) = match (method, path) {
        (None, _) => ("431 Request Header Fields Too Large", "The limit is 8 KiB.\n".into()),
        (Some(b"GET" | b"HEAD"), Some(b"/metrics")) => {
            ("200 OK", exposition::from_info(&full_info(server)))
        }
        (Some(b"GET" | b"HEAD"), _) => ("404 Not Found", "The metrics are at /metrics.\n".into()),
        _ => ("405 Method Not Allowed", "Use GET.\n".into()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == Some(b"HEAD") { "" } else { &body },
    );
    stream.write_all(response.as_bytes()).await?;
    // Dropping a stream that has unread input resets it, and the client may lose the response.
    stream.close().await?;
    copy(stream.take(8 * MAX_REQUEST as u64), &mut sink()).await.map(drop)
}

/// `None` if it is over the limit.
async fn read_head(stream: &mut TcpStream) -> io::Result<Option<Vec<u8>>> {
    let (mut head, mut len) = (vec![0; MAX_REQUEST], 0);
    while len < MAX_REQUEST {
        let searched = len.saturating_sub(2);
        match stream.read(&mut head[len..]).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => len += count,
        }
        let has = |end: &[u8]| memchr::memmem::find(&head[searched..len], end).is_some();
        if has(b"\n\r\n") || has(b"\n\n") {
            head.truncate(len);
            return Ok(Some(head));
        }
    }
    Ok(None)
}
