//! The server's commands with no transport under them, on one core and then on two.
//!
//! It prints the requests per second of both, for `rdma-kv-in-process GET|SET KEYS PAIRS`.

use std::error::Error;
use std::sync::Arc;
use std::time::Instant;

use futures::executor::block_on;
use futures::future::join_all;
use futures::io::Cursor;
use rdma_kv::{Config, Runtime, Server};
use rdma_kv_protocol::resp::encode_command;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// For each core, in one run.
const REQUESTS: usize = 3_000_000;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

fn main() -> Result {
    let args = Vec::from_iter(std::env::args().skip(1));
    let [verb, keys, pairs] = &args[..] else { return Err("it takes GET|SET KEYS PAIRS".into()) };
    let (keys, pairs): (u32, u32) = (keys.parse()?, pairs.parse()?);

    let mut config =
        Config::from_args("--port 0 --io-threads 2 --dbfilename in-process".split(' '))?;
    let socket = std::env::temp_dir().join(format!("rdma-kv-in-process-{}", std::process::id()));
    config.set("save", "")?.set("unixsocket", &socket.to_string_lossy())?;
    let runtime = config.runtime().build()?;
    let server = Arc::new(runtime.block_on(|| Server::start(config))?);
    run(&runtime, &server, &[requests("SET", 0..keys)])?;

    let inputs = [1, 2].map(|seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        requests(verb, (0..REQUESTS).map(|_| random.u32(..keys)))
    });
    for _ in 0..pairs {
        println!("{} {}", run(&runtime, &server, &inputs[..1])?, run(&runtime, &server, &inputs)?);
    }
    let server = Arc::into_inner(server).ok_or("a task has outlived its run")?;
    Ok(runtime.block_on(|| server.shutdown())?)
}

fn requests(verb: &str, keys: impl Iterator<Item = u32>) -> Arc<[u8]> {
    let (mut bytes, value) = (Vec::new(), "v".repeat(64));
    for key in keys {
        let words = [verb, &format!("key:{key:012}"), &value];
        encode_command(&mut bytes, &words[..if verb == "SET" { 3 } else { 2 }]);
    }
    bytes.into()
}

/// Gives each core one input, and returns the rate of all together.
fn run(runtime: &Runtime, server: &Arc<Server>, inputs: &[Arc<[u8]>]) -> Result<f64> {
    let started = Instant::now();
    let on_core = |(core, input): (usize, &Arc<[u8]>)| {
        let (server, input) = (server.clone(), Cursor::new(input.clone()));
        runtime.handle().spawn_on(core, async move || server.probe(input).await)
    };
    for outcome in block_on(join_all(inputs.iter().enumerate().map(on_core))) {
        outcome??;
    }
    Ok((inputs.len() * REQUESTS) as f64 / started.elapsed().as_secs_f64())
}
