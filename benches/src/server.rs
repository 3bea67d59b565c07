//! A server of either make, on a port of its own.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use tempfile::TempDir;

use crate::Process;

/// Where, and over what, a client reaches a server.
#[derive(Debug, Clone, Copy)]
pub enum Endpoint<'a> {
    /// A TCP port.
    Tcp(SocketAddr),
    /// An `rdma_cm` port.
    Rdma(SocketAddr),
    /// A Unix socket.
    Unix(&'a Path),
    /// The socket through which clients get shared memory.
    Shm(&'a Path),
}

impl Endpoint<'_> {
    /// The flags that lead a command-line client to it.
    pub fn flags(self) -> Vec<String> {
        let host =
            |at: SocketAddr| ["-h".into(), at.ip().to_string(), "-p".into(), at.port().to_string()];
        match self {
            Self::Tcp(address) => host(address).into(),
            Self::Rdma(address) => host(address).into_iter().chain(["--rdma".into()]).collect(),
            Self::Unix(path) => vec!["-s".into(), path.display().to_string()],
            Self::Shm(path) => vec!["--shm".into(), path.display().to_string()],
        }
    }

    /// The URL that leads our client to it.
    pub fn url(self) -> String {
        match self {
            Self::Tcp(address) => format!("tcp://{address}"),
            Self::Rdma(address) => format!("rdma://{address}"),
            Self::Unix(path) => format!("unix://{}", path.display()),
            Self::Shm(path) => format!("shm://{}", path.display()),
        }
    }
}

/// A running server that saves nothing. It is killed on drop, and shows its log after a panic.
#[derive(Debug)]
pub struct Server {
    process: Process,
    tcp: SocketAddr,
    rdma: Option<SocketAddr>,
    unix: PathBuf,
    shm: PathBuf,
    _dir: TempDir,
}

impl Server {
    /// The flags with which our server also listens at [`shm`](Self::shm).
    pub const WITH_SHM: [&str; 2] = ["--shmsocket", "shm"];

    /// Starts `command`, which takes Valkey's flags, and waits until it listens: on loopback over
    /// TCP, on a Unix socket, and over RDMA if given a local device's address.
    pub fn start(command: &mut Command, device: Option<IpAddr>) -> Result<Self> {
        let tcp = free_address()?;
        let port = tcp.port().to_string();
        let dir = TempDir::new()?;
        command.args(["--bind", "127.0.0.1", "--port", &port, "--save", "", "--dir"]);
        let (unix, shm) = (dir.path().join("socket"), dir.path().join(Self::WITH_SHM[1]));
        command.arg(dir.path()).current_dir(&dir).arg("--unixsocket").arg(&unix);
        if let Some(device) = device {
            command.args(["--rdma-bind", &device.to_string(), "--rdma-port", &port]);
            // A device's address is not loopback.
            command.args(["--protected-mode", "no"]);
        } else {
            command.args(["--rdma-port", "0"]);
        }

        let process = Process::spawn(command, b"")?;
        process.wait_for("listening", || match process.status()? {
            None => Ok(answers_ping(tcp).ok()),
            Some(status) => bail!("it ended with {status}"),
        })?;
        let rdma = device.map(|device| SocketAddr::new(device, tcp.port()));
        Ok(Self { process, tcp, rdma, unix, shm, _dir: dir })
    }

    /// Its port, on TCP and on RDMA.
    pub fn port(&self) -> u16 {
        self.tcp.port()
    }

    /// Its TCP endpoint.
    pub fn tcp(&self) -> Endpoint<'_> {
        Endpoint::Tcp(self.tcp)
    }

    /// Its RDMA endpoint if it has one, and otherwise its TCP endpoint.
    pub fn endpoint(&self) -> Endpoint<'_> {
        self.rdma.map_or(self.tcp(), Endpoint::Rdma)
    }

    /// Its Unix socket.
    pub fn unix(&self) -> Endpoint<'_> {
        Endpoint::Unix(&self.unix)
    }

    /// Its socket for shared memory, if it was started [with one](Self::WITH_SHM).
    pub fn shm(&self) -> Endpoint<'_> {
        Endpoint::Shm(&self.shm)
    }

    /// Sends an inline command over TCP, and returns its reply as it is on the wire.
    pub fn ask(&self, command: &str) -> Result<String> {
        let (mut stream, mut reply) = (TcpStream::connect(self.tcp)?, String::new());
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        stream.write_all(format!("{command}\r\nQUIT\r\n").as_bytes())?;
        stream.read_to_string(&mut reply)?;
        ensure!(!reply.starts_with('-'), "{command}: {reply}");
        Ok(reply)
    }

    /// Its process.
    pub fn process(&self) -> &Process {
        &self.process
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("{}", self.process.report("printed:"));
        }
    }
}

/// An address on loopback at which nothing listens.
pub fn free_address() -> io::Result<SocketAddr> {
    TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()
}

/// A server answers only once all its listeners are up, whereas it may accept before.
fn answers_ping(address: SocketAddr) -> io::Result<()> {
    let mut stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(Duration::from_secs(1)))?;
    stream.write_all(b"PING\r\n")?;
    let mut reply = [0; b"+PONG\r\n".len()];
    stream.read_exact(&mut reply)?;
    if reply.starts_with(b"-LOAD") { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
}
