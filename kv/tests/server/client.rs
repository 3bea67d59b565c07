//! A blocking client that shows replies as they are on the wire.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::mpsc;
use std::thread;

use futures::future::{Either, select};
use futures::io::{AsyncReadExt as _, copy};
use rdma_kv::fabric::Address;
use rdma_kv::{block_on, net};
use rdma_kv_protocol::resp::encode_command;
use rdma_kv_protocol::stream::{Stream, StreamOptions};

use crate::process::{PATIENCE, eventually};

pub(crate) struct Client<S = TcpStream>(BufReader<S>);

impl Client {
    pub(crate) fn tcp(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self::over(stream))
    }

    /// The server's end of the next connection, for a test that plays a server.
    pub(crate) fn accepted(listener: &TcpListener) -> Self {
        let mut accepted = None;
        listener.set_nonblocking(true).unwrap();
        eventually("a client connects", || {
            accepted = listener.accept().ok();
            accepted.is_some()
        });
        let (stream, _) = accepted.unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self::over(stream)
    }
}

impl Client<UnixStream> {
    pub(crate) fn unix(path: &Path) -> Self {
        Self::patient(UnixStream::connect(path).unwrap())
    }

    /// Connects over RDMA, through a thread that relays bytes until either side ends.
    pub(crate) fn rdma(address: SocketAddr) -> io::Result<Self> {
        Self::fabric(address.into())
    }

    pub(crate) fn fabric(address: Address) -> io::Result<Self> {
        let (near, far) = UnixStream::pair()?;
        let (report, connected) = mpsc::channel();
        let relay = move || async move {
            let stream = Stream::connect(address, &StreamOptions::new().rx_size(256 << 10)).await;
            let (replies, mut to_server) = match stream {
                Ok(stream) => stream.split(),
                Err(error) => return report.send(error).unwrap(),
            };
            drop(report);
            let (requests, mut to_test) = net::UnixStream::from_std(far).unwrap().split();
            let (up, down) = (copy(requests, &mut to_server), copy(replies, &mut to_test));
            // A server that hangs up may have said why.
            if let Either::Left((Err(_), down)) = select(up, down).await {
                let _ = down.await;
            }
        };
        thread::spawn(move || block_on(relay()));
        connected.recv().map_or_else(|_| Ok(Self::patient(near)), Err)
    }

    fn patient(stream: UnixStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self::over(stream)
    }
}

pub(crate) trait Pipe: Read + Write + Send {}

impl<S: Read + Write + Send> Pipe for S {}

impl<S: Read + Write> Client<S> {
    pub(crate) fn boxed(self) -> Client<Box<dyn Pipe>>
    where
        S: Send + 'static,
    {
        Client::over(Box::new(self.0.into_inner()))
    }

    fn over(stream: S) -> Self {
        Self(BufReader::new(stream))
    }

    pub(crate) fn stream(&mut self) -> &mut S {
        self.0.get_mut()
    }

    /// Sends an inline command, and returns its [reply](Self::reply).
    pub(crate) fn call(&mut self, line: &str) -> String {
        self.write(format!("{line}\r\n"));
        self.reply()
    }

    pub(crate) fn send(&mut self, args: &[&[u8]]) {
        let mut request = Vec::new();
        encode_command(&mut request, args);
        self.write(request);
    }

    pub(crate) fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.stream().write_all(bytes.as_ref()).unwrap();
    }

    /// The next reply, with a space between its lines.
    pub(crate) fn reply(&mut self) -> String {
        let line = self.line();
        let rest = match (line.as_bytes()[0], line[1..].parse::<usize>()) {
            (b'$' | b'=', Ok(len)) => vec![String::from_utf8_lossy(&self.payload(len)).into()],
            (b'*' | b'~' | b'>', Ok(len)) => (0..len).map(|_| self.reply()).collect(),
            (b'%', Ok(len)) => (0..2 * len).map(|_| self.reply()).collect(),
            _ => Vec::new(),
        };
        [vec![line], rest].concat().join(" ")
    }

    pub(crate) fn bulk(&mut self) -> Vec<u8> {
        let line = self.line();
        let len = line.strip_prefix('$').and_then(|len| len.parse().ok());
        self.payload(len.unwrap_or_else(|| panic!("{line:?} starts no bulk string")))
    }

    /// The value of one field of `INFO`.
    pub(crate) fn info(&mut self, field: &str) -> String {
        let (info, prefix) = (self.call("INFO"), format!("{field}:"));
        info.lines().find_map(|line| line.strip_prefix(&prefix)).expect(field).into()
    }

    /// The same, for a field that is a number.
    pub(crate) fn number(&mut self, field: &str) -> u64 {
        self.info(field).parse().unwrap()
    }

    /// Sends inline commands in one write, and returns their replies.
    pub(crate) fn pipeline(&mut self, lines: impl IntoIterator<Item: AsRef<str>>) -> Vec<String> {
        let lines = Vec::from_iter(lines.into_iter().map(|line| format!("{}\r\n", line.as_ref())));
        self.write(lines.concat());
        lines.iter().map(|_| self.reply()).collect()
    }

    /// As [`call`](Self::call), but `None` if the connection ends before the reply.
    pub(crate) fn try_call(&mut self, line: &str) -> Option<String> {
        self.stream().write_all(format!("{line}\r\n").as_bytes()).ok()?;
        (!self.is_closed()).then(|| self.reply())
    }

    /// The value of one setting.
    pub(crate) fn setting(&mut self, name: &str) -> String {
        self.call(&format!("CONFIG GET {name}")).splitn(5, ' ').nth(4).expect(name).into()
    }

    /// Whether the server has ended the connection, with nothing more to read.
    pub(crate) fn is_closed(&mut self) -> bool {
        match self.0.fill_buf() {
            Ok(rest) => rest.is_empty(),
            Err(error) => error.kind() == io::ErrorKind::ConnectionReset,
        }
    }

    pub(crate) fn line(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        line.strip_suffix("\r\n").unwrap_or_else(|| panic!("{line:?} is no line")).into()
    }

    pub(crate) fn payload(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len + 2];
        self.0.read_exact(&mut bytes).unwrap();
        assert_eq!(bytes.split_off(len), b"\r\n");
        bytes
    }
}
