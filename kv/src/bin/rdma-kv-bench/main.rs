//! A load generator for this server and for Valkey, in the manner of `valkey-benchmark`.

mod caller;
mod cluster;
mod report;
mod run;
mod self_test;
#[path = "../shared/server.rs"]
mod server;
mod workload;

use std::ffi::OsString;
use std::io::{self, Write};
use std::num::NonZero;
use std::process::ExitCode;

use clap::{Parser, value_parser};
use rdma_kv::client::Options;
use rdma_kv::{Builder, PollMode, Runtime};

use self::report::Format;
use self::run::Load;
use self::self_test::SelfTest;
use self::server::ServerFlags;
use self::workload::{Shape, Workload};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Measures a server. Each client sends a pipeline, waits for all its replies, and sends the next.
#[derive(Debug, Parser)]
#[command(name = "rdma-kv-bench", version, disable_help_flag = true)]
struct Flags {
    #[command(flatten)]
    server: ServerFlags,
    /// The database to select
    #[arg(long)]
    dbnum: Option<u32>,
    /// The number of connections
    #[arg(short, default_value_t = 50, value_parser = value_parser!(u32).range(1..=1_000_000))]
    clients: u32,
    /// The number of requests in each test
    #[arg(short = 'n', default_value = "100000")]
    requests: NonZero<u64>,
    /// The bytes in a value
    #[arg(short = 'd', default_value_t = 3, value_parser = value_parser!(u32).range(..=512 << 20))]
    value_len: u32,
    /// Replaces each __rand_int__ with a random number below this, of 12 digits
    #[arg(short = 'r', value_parser = value_parser!(u64).range(1..=1_000_000_000_000))]
    keyspace: Option<u64>,
    /// The number of requests in a pipeline
    #[arg(short = 'P', default_value_t = 1, value_parser = value_parser!(u32).range(1..=1 << 20))]
    pipeline: u32,
    /// The tests to run, by default all: ping, ping_inline, ping_mbulk, set, get, incr, lpush, rpush,
    /// lpop, rpop, sadd, hset, spop, zadd, zpopmin, lrange, lrange_100 (300, 500, 600), mset, mget
    #[arg(short, value_delimiter = ',', conflicts_with = "command")]
    tests: Vec<String>,
    /// Runs set and get by direct transfer, from and to registered memory
    #[arg(long, conflicts_with = "command")]
    direct: bool,
    /// Spreads the clients over a cluster's primaries, and follows its redirects. Each key has a {tag},
    /// which is replaced with one for the client's primary
    #[arg(long)]
    cluster: bool,
    /// Tests RDMA between two hosts. Run it on one with no -h, and on the other with -h and the
    /// first one's address. It needs no server, and takes -p, -a and --traffic-class
    #[arg(long, conflicts_with_all = [
        "socket", "shm", "url", "user", "resp3", "dbnum", "clients", "requests", "value_len", "keyspace",
        "pipeline", "tests", "direct", "csv", "quiet", "command", "tls", "cacert", "cacertdir", "cert",
        "key", "sni", "insecure", "cluster",
    ])]
    self_test: bool,
    /// The IP traffic class of RDMA connections, from 0 to 255
    #[arg(long, value_name = "CLASS")]
    traffic_class: Option<u8>,
    /// The number of cores to spread the connections over
    #[arg(long, default_value = "1")]
    threads: NonZero<usize>,
    /// What an idle core does: busy, sleep or adaptive
    #[arg(long, default_value_t)]
    poll_mode: PollMode,
    /// Prints CSV, with the columns of valkey-benchmark
    #[arg(long)]
    csv: bool,
    /// Prints one line for each test
    #[arg(short, conflicts_with = "csv")]
    quiet: bool,
    /// A command to measure instead of the tests
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,
}

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

fn main() -> ExitCode {
    let flags = Flags::parse();
    match if flags.self_test { self_test(flags) } else { measure(flags) } {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

impl Flags {
    fn runtime(&self) -> io::Result<Runtime> {
        run::raise_descriptor_limit();
        Builder::new().cores(self.threads.get()).poll_mode(self.poll_mode).build()
    }
}

fn self_test(flags: Flags) -> Result {
    let (runtime, ServerFlags { host, port, password, .. }) = (flags.runtime()?, flags.server);
    let password = password.map(OsString::into_string).transpose();
    let test = SelfTest {
        // That is the default, and no RDMA device has it.
        peer: Some(host).filter(|host| host != "127.0.0.1"),
        port,
        password: password.map_err(|_| "the password is not UTF-8")?,
        traffic_class: flags.traffic_class,
    };
    test.run(runtime.handle())
}

fn measure(flags: Flags) -> Result {
    let shape = Shape {
        value_len: flags.value_len as usize,
        pipeline: flags.pipeline as usize,
        keyspace: flags.keyspace,
        is_tagged: flags.cluster,
    };
    let workloads = match &flags.command[..] {
        [] if flags.direct => Workload::transfers(&flags.tests, shape)?,
        [] => Workload::tests(&flags.tests, shape)?,
        command => vec![Workload::command(command, shape)?],
    };
    let options = flags.server.options(flags.dbnum)?.cluster(flags.cluster);
    if flags.traffic_class.is_some() && !options.to_string().starts_with("rdma://") {
        return Err("--traffic-class is only for RDMA".into());
    }
    let (runtime, options) =
        (flags.runtime()?, flags.traffic_class.into_iter().fold(options, Options::traffic_class));
    let load = Load {
        primaries: if flags.cluster {
            cluster::primaries(runtime.handle(), &options)?
        } else {
            Vec::new()
        },
        options,
        clients: flags.clients as usize,
        requests: flags.requests.get(),
    };
    let format = match (flags.csv, flags.quiet) {
        (true, _) => Format::Csv,
        (_, true) => Format::Line,
        _ => Format::Full,
    };
    write!(io::stdout(), "{}", format.heading())?;
    for workload in workloads {
        let title = workload.title.clone();
        let outcome =
            load.run(runtime.handle(), workload).map_err(|error| format!("{title}: {error}"))?;
        write!(io::stdout(), "{}", format.result(&title, &load, &outcome))?;
    }
    Ok(())
}
