//! The runtime with `futures` and with tokio.

use std::rc::Rc;
use std::time::Duration;

use futures::channel::{mpsc, oneshot};
use futures::io::BufReader;
use futures::stream::FuturesUnordered;
use futures::{AsyncBufReadExt, AsyncWriteExt, FutureExt, SinkExt, StreamExt, TryStreamExt};
use rdma_kv_runtime::net::{TcpListener, TcpStream};
use rdma_kv_runtime::{Builder, Handle, channel, current_core, spawn, spawn_on, time};

use crate::{PATIENCE, everywhere};

#[test]
fn futures_unordered_drives_more_than_one_budget_of_work() {
    everywhere(async || {
        let work = (0..1000u64).map(async |n| {
            time::sleep(Duration::from_micros(n % 7)).await;
            spawn_on(n as usize % 2, async move || n).await.unwrap()
        });
        let mut all: Vec<_> = work.collect::<FuturesUnordered<_>>().collect().await;
        all.sort();
        assert!(all.into_iter().eq(0..1000));
    });
}

#[test]
fn select_and_io_adapters_work_on_sockets_and_channels() {
    everywhere(async || {
        let listener = TcpListener::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (mut feed, fed) = mpsc::channel(0);
        spawn(fed.map(Ok).forward(client.into_sink::<&str>()));
        spawn_on(1, async move || {
            for part in ["one\ntw", "o\n", "three"] {
                feed.send(part).await.unwrap();
            }
        });

        let (server, _) = listener.accept().await.unwrap();
        let lines = BufReader::new(server).lines().try_collect::<Vec<_>>();
        let (_kept, mut never) = oneshot::channel::<()>();
        futures::select! {
            lines = lines.fuse() => assert_eq!(lines.unwrap(), ["one", "two", "three"]),
            _ = never => panic!("nothing was sent"),
        }
    });
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn tokio_tasks_await_tasks_and_channels_of_a_runtime_on_its_own_threads() {
    let runtime = Builder::new().cores(2).build().unwrap();
    let (requests, inbox) = channel::bounded::<(u32, tokio::sync::oneshot::Sender<_>)>(2);
    let service = runtime.handle().spawn_on(1, async move || {
        let factor = Rc::new(2);
        while let Some((n, reply)) = inbox.recv().await {
            time::sleep(Duration::from_micros(50)).await;
            reply.send((n * *factor, current_core())).unwrap();
        }
        "drained"
    });

    let mut callers = tokio::task::JoinSet::new();
    for n in 0..50 {
        let requests = requests.clone();
        callers.spawn(async move {
            let (reply, answer) = tokio::sync::oneshot::channel();
            requests.send((n, reply)).await.unwrap();
            assert_eq!(answer.await.unwrap(), (n * 2, 1));
        });
    }
    drop(requests);
    let ended = async { (callers.join_all().await.len(), tokio::spawn(service).await.unwrap()) };
    let (answered, last) = tokio::time::timeout(PATIENCE, ended).await.unwrap();
    assert_eq!((answered, last.unwrap()), (50, "drained"));
    assert!(Handle::try_current().is_none());
}

#[tokio::test]
async fn tokio_sees_an_abort_and_a_shutdown() {
    let runtime = Builder::new().cores(1).build().unwrap();
    let [aborted, outlived] =
        [(); 2].map(|()| runtime.handle().spawn_on(0, std::future::pending::<()>));
    aborted.abort();
    assert!(aborted.await.unwrap_err().is_cancelled());
    tokio::task::spawn_blocking(|| drop(runtime));
    assert!(outlived.await.unwrap_err().is_cancelled());
}

/// The macros, in a crate that knows the runtime by another name.
mod renamed {
    use rdma_kv_runtime as cores;

    #[cores::main(crate = cores, cores = 3, poll_mode = "busy")]
    async fn parse(text: &str) -> Result<(u8, usize, cores::PollMode), std::num::ParseIntError> {
        let runtime = cores::Handle::current();
        Ok((text.parse()?, runtime.cores(), runtime.poll_mode()))
    }

    #[test]
    fn main_takes_its_options_and_keeps_the_signature() {
        assert_eq!(parse("7"), Ok((7, 3, cores::PollMode::Busy)));
        assert!(parse("seven").is_err());
    }

    #[cores::test(crate = cores)]
    #[should_panic = "on 1 core"]
    async fn a_test_has_one_core_and_fails_by_its_panic() {
        panic!("on {} core", cores::Handle::current().cores());
    }
}
