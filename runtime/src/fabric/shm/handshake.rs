//! Listening, accepting and connecting.

use std::fs;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustix::fs::Mode;
use socket2::{Domain, SockAddr, Socket, Type};

use super::connection::Connection;
use super::inbox::{Inbox, Shape};
use super::notes::Note;
use super::violation;
use crate::fabric::Options;
use crate::fabric::link::{Link, within_handshake_limit};
use crate::net;
use crate::reactor::{Interest, Watch};

pub(in crate::fabric) struct Listener {
    socket: net::Listener,
    path: PathBuf,
    /// Tells our file from one that has taken its place.
    inode: u64,
}

impl Listener {
    pub(in crate::fabric) fn bind(path: &Path) -> io::Result<Self> {
        let address = SockAddr::unix(path)?;
        let socket = Socket::new(Domain::UNIX, Type::SEQPACKET, None)?;
        // The file gets the socket's mode, so there is no moment at which others could connect.
        rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
        if is_stale(path, &address) {
            fs::remove_file(path)?;
        }
        socket.bind(&address)?;
        let (path, inode) = (std::path::absolute(path)?, fs::metadata(path)?.ino());
        Ok(Self { socket: net::Listener::new(socket)?, path, inode })
    }

    pub(in crate::fabric) async fn accept(&self) -> io::Result<PendingClient> {
        Ok(PendingClient(self.socket.accept().await?.0))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            // A file that stays is stale, and the next listener replaces it.
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Whether `path` is the socket of a process that has ended. The probe is of another type of socket,
/// so that a live listener gets no request from it.
fn is_stale(path: &Path, address: &SockAddr) -> bool {
    let probe = || Socket::new(Domain::UNIX, Type::DGRAM, None)?.connect(address);
    fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket())
        && probe().is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

pub(in crate::fabric) struct PendingClient(Socket);

impl PendingClient {
    pub(in crate::fabric) async fn accept(self, options: &Options) -> io::Result<Rc<dyn Link>> {
        self.0.set_nonblocking(true)?;
        let socket = Watch::new(self.0)?;
        let theirs = within_handshake_limit(hear_hello(&socket)).await?;
        let ours = say_hello(&socket, options)?;
        Ok(Connection::start(socket, ours, theirs))
    }
}

pub(in crate::fabric) async fn connect(path: &Path, options: &Options) -> io::Result<Rc<dyn Link>> {
    within_handshake_limit(async {
        let socket = Watch::new(net::connect(&SockAddr::unix(path)?, Type::SEQPACKET).await?)?;
        let ours = say_hello(&socket, options)?;
        let theirs = hear_hello(&socket).await?;
        Ok(Connection::start(socket, ours, theirs) as Rc<dyn Link>)
    })
    .await
}

fn say_hello(socket: &Watch<Socket>, options: &Options) -> io::Result<Inbox> {
    let shape = Shape { depth: options.recv_depth, max_message: options.max_message };
    let (inbox, file) = Inbox::create(shape)?;
    match Note::Hello(shape).send(socket.get(), Some(file.as_fd())) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(refused()),
        sent => sent.map(|()| inbox),
    }
}

async fn hear_hello(socket: &Watch<Socket>) -> io::Result<Inbox> {
    match socket.io(Interest::Read, Note::receive).await? {
        Some((Note::Hello(shape), Some(file))) => Inbox::of_peer(&file, shape),
        Some(_) => Err(violation("did not begin with its inbox")),
        None => Err(refused()),
    }
}

fn refused() -> io::Error {
    io::Error::new(io::ErrorKind::ConnectionRefused, "the connection was refused")
}
