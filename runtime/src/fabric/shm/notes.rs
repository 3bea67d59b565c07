//! What goes over the socket: packets of 24 bytes in the host's byte order, some with a descriptor.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use socket2::Socket;

use super::inbox::Shape;
use super::process::Refusal;
use super::violation;
use crate::fabric::Access;

/// Opens a connection. Its last byte is the version of the whole protocol, shared memory included.
const HELLO: u64 = u64::from_be_bytes(*b"rdma-kv\x01");

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Note {
    /// The first from each side, with the descriptor of its inbox.
    Hello(Shape),
    Doorbell,
    /// With the descriptor of a region, which takes the place of any other with that index.
    Map {
        region: u32,
        len: u64,
        access: Access,
    },
    Unmap {
        region: u32,
    },
    /// Asks whether the peer can reach the sender's process, which has its guard at this address.
    Guard(u64),
    /// The answer.
    Verdict(Option<Refusal>),
    /// As `Map`, for memory that stays in the sender's process.
    Lend {
        region: u32,
        address: u64,
        len: u64,
        access: Access,
    },
}

impl Note {
    /// Never blocks.
    pub(super) fn send(self, socket: &Socket, file: Option<BorrowedFd<'_>>) -> io::Result<()> {
        let words = match self {
            Self::Hello(shape) => [HELLO, shape.depth as u64, shape.max_message as u64],
            Self::Doorbell => [1, 0, 0],
            Self::Map { region, len, access } => {
                [2, u64::from(access.bits()) << 32 | u64::from(region), len]
            }
            Self::Unmap { region } => [3, region.into(), 0],
            Self::Guard(address) => [4, address, 0],
            Self::Verdict(refusal) => [5, refusal.map_or(0, |it| it as u64), 0],
            Self::Lend { region, address, len, access } => {
                [u64::from(region) << 32 | u64::from(access.bits()) << 8 | 6, address, len]
            }
        };
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if file.is_some() {
            control.push(SendAncillaryMessage::ScmRights(file.as_slice()));
        }
        let (bytes, flags) =
            (words.map(u64::to_ne_bytes), SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
        sendmsg(socket, &[IoSlice::new(bytes.as_flattened())], &mut control, flags)?;
        Ok(())
    }

    /// Never blocks. `None` means that the peer has hung up.
    pub(super) fn receive(socket: &Socket) -> io::Result<Option<(Self, Option<OwnedFd>)>> {
        let mut bytes = [[0; 8]; 3];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
        let packet = match recvmsg(
            socket,
            &mut [IoSliceMut::new(bytes.as_flattened_mut())],
            &mut control,
            flags,
        ) {
            // It hung up with a note of ours unread.
            Err(rustix::io::Errno::CONNRESET) => return Ok(None),
            packet => packet?,
        };
        let file = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut files) => files.next(),
            _ => None,
        });
        if packet.flags.contains(ReturnFlags::CTRUNC) {
            return Err(io::Error::other("cannot take the peer's descriptor: too many open files"));
        }
        let whole =
            packet.bytes == size_of_val(&bytes) && !packet.flags.contains(ReturnFlags::TRUNC);
        let note = match bytes.map(u64::from_ne_bytes) {
            _ if packet.bytes == 0 => return Ok(None),
            [HELLO, depth, max_message] if whole => {
                Self::Hello(Shape::of_peer(depth, max_message)?)
            }
            [1, ..] if whole => Self::Doorbell,
            [2, region, len] if whole => Self::Map {
                region: region as u32,
                len,
                access: Access::from_bits((region >> 32) as u8),
            },
            [3, region, _] if whole => Self::Unmap { region: region as u32 },
            [4, address, _] if whole => Self::Guard(address),
            [5, code, _] if whole => Self::Verdict(Refusal::of(code)),
            [first, address, len] if whole && first as u8 == 6 => Self::Lend {
                region: (first >> 32) as u32,
                address,
                len,
                access: Access::from_bits((first >> 8) as u8),
            },
            _ => {
                return Err(violation("does not speak this version of the shared-memory protocol"));
            }
        };
        Ok(Some((note, file)))
    }
}

pub(super) fn has_hung_up(socket: &Socket) -> bool {
    let mut watched = [PollFd::new(socket, PollFlags::empty())];
    poll(&mut watched, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}
