//! The server's commands with no transport under them, on one core and then on two.
//!
//! It prints the requests per second of both, for `rdma-kv-in-process GET|SET|PING KEYS PAIRS`.

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use futures::executor::block_on;
use futures::future::join_all;
use futures::io::Cursor;
use rdma_kv::{Config, Runtime, Server};
use rdma_kv_protocol::resp::encode_command;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The requests of a run come in pieces, which the cores take as they get to them. So on a noisy
/// machine the faster core does not wait for the slower.
const PIECES: usize = 100;
const PIECE: usize = 30_000;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

fn main() -> Result {
    let args = Vec::from_iter(std::env::args().skip(1));
    let [verb, keys, pairs] = &args[..] else {
        return Err("it takes GET|SET|PING KEYS PAIRS".into());
    };
    let (keys, pairs): (u32, u32) = (keys.parse()?, pairs.parse()?);

    let mut config =
        Config::from_args("--port 0 --io-threads 2 --dbfilename in-process".split(' '))?;
    let socket = std::env::temp_dir().join(format!("rdma-kv-in-process-{}", std::process::id()));
    config.set("save", "")?.set("unixsocket", &socket.to_string_lossy())?;
    let runtime = config.runtime().build()?;
    let server = Arc::new(runtime.block_on(|| Server::start(config))?);
    run(&runtime, &server, &[0], &[requests("SET", 0..keys)].into())?;

    let mut random = fastrand::Rng::with_seed(1);
    let piece = |_| requests(verb, (0..PIECE).map(|_| random.u32(..keys)));
    let pieces = (0..PIECES).map(piece).collect();
    for _ in 0..pairs {
        let time = |cores: &[usize]| run(&runtime, &server, cores, &pieces);
        // The same work twice, by each core alone and by both, in an order that cancels drift.
        let [a, b, c, d] = [time(&[0])?, time(&[0, 1])?, time(&[0, 1])?, time(&[1])?];
        let rate = |seconds: f64| (2 * PIECES * PIECE) as f64 / seconds;
        println!("{} {}", rate(a + d), rate(b + c));
    }
    let server = Arc::into_inner(server).ok_or("a task has outlived its run")?;
    Ok(runtime.block_on(|| server.shutdown())?)
}

fn requests(verb: &str, keys: impl Iterator<Item = u32>) -> Arc<[u8]> {
    let (mut bytes, value) = (Vec::new(), "v".repeat(64));
    let len = match verb {
        "SET" => 3,
        "GET" => 2,
        _ => 1,
    };
    for key in keys {
        let words = [verb, &format!("key:{key:012}"), &value];
        encode_command(&mut bytes, &words[..len]);
    }
    bytes.into()
}

/// Returns the seconds that `cores` take for all the pieces.
fn run(
    runtime: &Runtime,
    server: &Arc<Server>,
    cores: &[usize],
    pieces: &Arc<[Arc<[u8]>]>,
) -> Result<f64> {
    let (started, taken) = (Instant::now(), Arc::new(AtomicUsize::new(0)));
    let on_core = |&core| {
        let (server, pieces, taken) = (server.clone(), pieces.clone(), taken.clone());
        runtime.handle().spawn_on(core, async move || {
            while let Some(piece) = pieces.get(taken.fetch_add(1, Relaxed)) {
                server.probe(Cursor::new(piece)).await?;
            }
            io::Result::Ok(())
        })
    };
    for outcome in block_on(join_all(cores.iter().map(on_core))) {
        outcome??;
    }
    Ok(started.elapsed().as_secs_f64())
}
