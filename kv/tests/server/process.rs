//! Starting and stopping servers.

use std::ffi::OsStr;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, fs, process, thread};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::client::Client;

/// Long enough for an emulated CPU. Only a failing test waits for it.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_rdma-kv-server");

/// A server in a directory of its own, which is killed when this is dropped.
pub(crate) struct Server {
    child: Child,
    pub(crate) port: u16,
    pub(crate) dir: TempDir,
}

impl Server {
    /// Ours, on loopback and two cores unless `flags` say otherwise.
    pub(crate) fn start(flags: &str) -> Self {
        Self::spawn(Command::new(BINARY), flags).ready()
    }

    pub(crate) fn valkey() -> Self {
        Self::valkey_with("")
    }

    pub(crate) fn valkey_with(flags: &str) -> Self {
        Self::spawn(
            Command::new(valkey_program("valkey-server")),
            &format!("--io-threads 1 {flags}"),
        )
        .ready()
    }

    /// What a server that cannot start says.
    pub(crate) fn failure(flags: &str) -> String {
        Self::spawn(Command::new(BINARY), flags).failed()
    }

    pub(crate) fn spawn(command: Command, flags: &str) -> Self {
        Self::spawn_in(command, TempDir::new().unwrap(), flags)
    }

    pub(crate) fn spawn_in(mut command: Command, dir: TempDir, flags: &str) -> Self {
        let port = free_port();
        let log = fs::File::create(dir.path().join("log")).unwrap();
        command
            .args(["--port", &port.to_string(), "--bind", "127.0.0.1", "--io-threads", "2"])
            .args([OsStr::new("--dir"), dir.path().as_os_str()])
            .args(["--save", ""])
            .args(flags.split_whitespace());
        command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        Self { child: command.spawn().unwrap(), port, dir }
    }

    pub(crate) fn ready(mut self) -> Self {
        eventually("the server is ready", || {
            assert!(self.child.try_wait().unwrap().is_none(), "it exited: {}", self.log());
            self.log().contains("Ready to accept connections")
        });
        self
    }

    pub(crate) fn failed(mut self) -> String {
        assert_eq!(self.wait().code(), Some(1), "{}", self.log());
        self.log()
    }

    pub(crate) fn client(&self) -> Client {
        Client::tcp(loopback(self.port)).unwrap()
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.dir.path().join("log")).unwrap()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub(crate) fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.wait()
    }

    /// Ends it, unless it has ended.
    pub(crate) fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// How often its threads have gone to sleep or been preempted.
    pub(crate) fn context_switches(&self) -> u64 {
        let threads = fs::read_dir(format!("/proc/{}/task", self.child.id())).unwrap();
        let read = |thread: fs::DirEntry| fs::read_to_string(thread.path().join("status")).ok();
        let status: String = threads.flatten().filter_map(read).collect();
        let counts = status.lines().filter_map(|line| line.split_once("_ctxt_switches:"));
        counts.map(|(_, count)| count.trim().parse::<u64>().unwrap()).sum()
    }

    pub(crate) fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.child.id())).unwrap().count()
    }

    pub(crate) fn wait(&mut self) -> ExitStatus {
        eventually("the server exits", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("the server on port {} logged:\n{}", self.port, self.log());
        }
        self.kill();
    }
}

pub(crate) fn valkey_program(name: &str) -> PathBuf {
    let tree = env::var_os("RDMA_KV_VALKEY").expect("RDMA_KV_VALKEY names a built Valkey tree");
    Path::new(&tree).join("src").join(name)
}

pub(crate) fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

/// A port below the ephemeral range, so that no client takes it before the server does.
pub(crate) fn free_port() -> u16 {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    let base = 10_000 + (process::id() % 40) as u16 * 500;
    let mut ports = (0..1000).map(|_| base + TAKEN.fetch_add(1, Relaxed));
    ports.find(|&port| TcpListener::bind(loopback(port)).is_ok()).expect("a port is free")
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

#[track_caller]
pub(crate) fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}
