//! A peer that speaks the protocol of shared memory by hand.

use std::fs::File;
use std::io::{IoSlice, IoSliceMut, Read};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use rdma_kv_runtime::fabric::*;
use rustix::fs::{MemfdFlags, SealFlags};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use socket2::{Domain, SockAddr, Socket, Type};

pub(crate) fn path_of(listener: &Listener) -> &Path {
    let Address::Shm(path) = listener.address() else { panic!("{listener:?}") };
    path
}

pub(crate) fn memfd(len: u64, seals: SealFlags) -> File {
    let file = File::from(rustix::fs::memfd_create("test", MemfdFlags::ALLOW_SEALING).unwrap());
    file.set_len(len).unwrap();
    rustix::fs::fcntl_add_seals(&file, seals).unwrap();
    file
}

/// A client that speaks the socket's protocol by hand.
pub(crate) struct Bare(pub(crate) Socket);

pub(crate) const HELLO: u64 = u64::from_be_bytes(*b"rdma-kv\x01");
pub(crate) const INBOX: u64 = 1 << 20;

impl Bare {
    pub(crate) fn connect(listener: &Listener) -> Self {
        let socket = Socket::new(Domain::UNIX, Type::SEQPACKET, None).unwrap();
        socket.connect(&SockAddr::unix(path_of(listener)).unwrap()).unwrap();
        Self(socket)
    }

    /// A connection, with the client's inbox and the server's.
    pub(crate) async fn accepted(listener: &Listener) -> (Self, QueuePair, [File; 2]) {
        let (client, inbox) = (Self::connect(listener), memfd(INBOX, SealFlags::SHRINK));
        client.note([HELLO, 4, 64], Some(&inbox));
        let options = Options::new().recv_depth(4).max_message(64);
        let server = listener.accept().await.unwrap().accept(&options).await.unwrap();
        let inboxes = [inbox, client.next_file().into()];
        (client, server, inboxes)
    }

    pub(crate) fn note(&self, words: [u64; 3], file: Option<&File>) {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let (mut control, file) = (SendAncillaryBuffer::new(&mut space), file.map(File::as_fd));
        control.push(SendAncillaryMessage::ScmRights(file.as_slice()));
        let bytes = words.map(u64::to_ne_bytes);
        let _ = sendmsg(
            &self.0,
            &[IoSlice::new(bytes.as_flattened())],
            &mut control,
            SendFlags::NOSIGNAL,
        );
    }

    /// It blocks, so the other end must have had its turn.
    pub(crate) fn next_note(&self) -> [u64; 3] {
        let mut words = [[0; 8]; 3];
        (&self.0).read_exact(words.as_flattened_mut()).unwrap();
        words.map(u64::from_ne_bytes)
    }

    pub(crate) fn next_file(&self) -> OwnedFd {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        recvmsg(&self.0, &mut [IoSliceMut::new(&mut [0; 24])], &mut control, RecvFlags::empty())
            .unwrap();
        let Some(RecvAncillaryMessage::ScmRights(mut files)) = control.drain().next() else {
            panic!()
        };
        files.next().unwrap()
    }
}
