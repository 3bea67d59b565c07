//! `--self-test`: checks and a short benchmark between two hosts, with a report to paste into a bug.
//!
//! One host runs a server of its own and waits. The other tests against it, and tells it the verdict.

mod checks;
mod host;
mod intruder;

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use rdma_kv::client::{Command, Connection, Options};
use rdma_kv::time::{sleep, timeout};
use rdma_kv::{Client, Config, Handle, Server};

use crate::Result;
use crate::report::Format;
use crate::run::Load;
use crate::workload::{Shape, Workload};

/// How long either host waits for the other.
const PATIENCE: Duration = Duration::from_secs(600);

/// The `dbfilename` of a self-test's server. The checks write to no server that has another.
const MARK: &str = "self-test.rdb";

const VERDICT: &str = "self-test:verdict";

/// A benchmark is repeated with more requests until it lasts this long.
const LONG_ENOUGH: Duration = Duration::from_millis(400);

#[derive(Clone)]
pub(crate) struct SelfTest {
    /// `None` on the host that waits.
    pub(crate) peer: Option<String>,
    pub(crate) port: u16,
    pub(crate) password: Option<String>,
    pub(crate) traffic_class: Option<u8>,
}

impl SelfTest {
    pub(crate) fn run(self, runtime: &Handle) -> Result {
        say(host::describe())?;
        let passed = match self.peer.clone() {
            None => on_core(runtime, move || self.serve())?,
            Some(peer) => self.test(peer, runtime)?,
        };
        say(format!("result: {}", verdict(passed)))?;
        if passed { Ok(()) } else { Err("the self-test has failed".into()) }
    }

    async fn serve(self) -> Result<bool> {
        let folder = tempfile::tempdir()?;
        let port = self.port.to_string();
        let settings = [("rdma-port", &*port), ("rdma-bind", "* -::*"), ("protected-mode", "no")];
        let (server, own) = self.start_server(folder.path(), &settings).await?;
        say(format!(
            "waiting: on the other host, add -h and this host's address (RDMA port {port})"
        ))?;
        let wait = Command::new("BLPOP").arg(VERDICT).arg(PATIENCE.as_secs());
        let heard: Option<Vec<String>> =
            Connection::connect(&own.timeout(None)).await?.call(wait).await?;
        server.shutdown().await?;
        Ok(heard
            .ok_or("no other host has finished a test")?
            .last()
            .is_some_and(|it| it == verdict(true)))
    }

    /// A server that keeps nothing and is not on TCP, and the way to it from this process.
    async fn start_server(
        &self,
        folder: &Path,
        settings: &[(&str, &str)],
    ) -> Result<(Server, Options)> {
        let (socket, password) =
            (folder.join("socket"), self.password.as_deref().unwrap_or_default());
        let class = self.traffic_class.map_or(-1, i16::from).to_string();
        let common = [
            ("port", "0"),
            ("unixsocket", &socket.to_string_lossy()),
            ("dir", &folder.to_string_lossy()),
            ("dbfilename", MARK),
            ("save", ""),
            ("maxmemory", "1gb"),
            ("repl-diskless-sync-delay", "0"),
            ("requirepass", password),
            ("primaryauth", password),
            ("rdma-traffic-class", &class),
        ];
        let mut config = Config::default();
        common
            .iter()
            .chain(settings)
            .try_for_each(|(name, value)| config.set(name, value).map(drop))?;
        Ok((Server::start(config).await?, self.log_in(Options::unix(&socket))))
    }

    fn log_in(&self, options: Options) -> Options {
        self.password.iter().fold(options, |options, password| options.password(password.as_str()))
    }

    fn options(&self, peer: &str) -> Options {
        let options = self.log_in(Options::rdma(peer, self.port));
        self.traffic_class.into_iter().fold(options, Options::traffic_class)
    }

    fn test(self, peer: String, runtime: &Handle) -> Result<bool> {
        let options = self.options(&peer);
        let checked = options.clone();
        let mut passed = on_core(runtime, async move || {
            greet(&checked).await?;
            checks::run_all(&self, &peer).await
        })?;
        for (is_direct, value_len, clients, pipeline) in
            [(false, 32, 1, 1), (false, 32, 8, 16), (true, 1 << 20, 2, 2)]
        {
            let shape = Shape { value_len, pipeline, keyspace: None, is_tagged: false };
            for name in ["set", "get"] {
                let title = format!("{name}, {value_len} bytes, -c {clients} -P {pipeline}");
                let make = if is_direct { Workload::transfers } else { Workload::tests };
                let load =
                    Load { options: options.clone(), primaries: Vec::new(), clients, requests: 0 };
                let line =
                    measure(runtime, load, &title, || Ok(make(&[name.into()], shape)?.remove(0)));
                passed &= report(if is_direct { "direct" } else { "stream" }, line)?;
            }
        }
        on_core(runtime, async move || {
            let last = Command::new("RPUSH").args([VERDICT, verdict(passed)]);
            Ok(Connection::connect(&options).await?.call::<()>(last).await?)
        })?;
        Ok(passed)
    }
}

/// Waits for the other host, makes sure that it runs a self-test, and says what it has.
async fn greet(options: &Options) -> Result {
    let mut last = None;
    let connected = async {
        loop {
            match Client::connect_with(options.clone()).await {
                Err(rdma_kv::client::Error::Unsent(error))
                    if error.kind() != io::ErrorKind::NotFound =>
                {
                    if last.replace(error.to_string()).is_none() {
                        say(format!("waiting: {error}"))?;
                    }
                    sleep(Duration::from_secs(1)).await;
                }
                outcome => return Result::Ok(outcome?),
            }
        }
    };
    let client = timeout(PATIENCE, connected).await.map_err(|_| last.unwrap_or_default())??;
    let setting: Vec<String> =
        client.call(Command::new("CONFIG").args(["GET", "dbfilename"])).await?;
    if setting.last().is_none_or(|name| name != MARK) {
        return Err(format!("{options} is a real server, and not rdma-kv-bench --self-test").into());
    }
    let info: String = client.call(Command::new("INFO").arg("rdma")).await?;
    let wanted = ["rdma_pinned_limit", "rdma_device_", "rdma_paths_", "rdma_fault_"];
    let mut lines = info.lines().filter(|line| wanted.iter().any(|it| line.starts_with(it)));
    lines.try_for_each(|line| say(format!("other host: {}", line.escape_debug())))
}

fn measure(
    runtime: &Handle,
    mut load: Load,
    title: &str,
    workload: impl Fn() -> Result<Workload>,
) -> Result<String> {
    loop {
        load.requests = (load.requests * 8).max(8);
        let outcome =
            load.run(runtime, workload()?).map_err(|error| format!("{title}: {error}"))?;
        if outcome.elapsed >= LONG_ENOUGH {
            return Ok(Format::Line.result(title, &load, &outcome).trim_end().into());
        }
    }
}

/// Prints an outcome, and returns whether it is a pass.
fn report(what: &str, outcome: Result<String>) -> Result<bool> {
    let (passed, detail) = (outcome.is_ok(), outcome.unwrap_or_else(|error| error.to_string()));
    let colon = if detail.is_empty() { "" } else { ": " };
    say(format!("{}  {what}{colon}{detail}", verdict(passed)))?;
    Ok(passed)
}

fn verdict(passed: bool) -> &'static str {
    if passed { "pass" } else { "FAIL" }
}

fn say(text: String) -> Result {
    Ok(writeln!(io::stdout(), "{text}")?)
}

fn on_core<T: Send + 'static, F: Future<Output = Result<T>> + 'static>(
    runtime: &Handle,
    make: impl FnOnce() -> F + Send + 'static,
) -> Result<T> {
    futures::executor::block_on(runtime.spawn_on(0, make)).map_err(io::Error::from)?
}
