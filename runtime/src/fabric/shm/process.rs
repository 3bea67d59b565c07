//! Copying to and from the peer's own process, which the kernel does in one pass.
//!
//! The kernel knows a process by its number, and a number passes on: to a new program at `exec`, and
//! to a stranger after the peer has died. So every copy first has the process show, through its
//! [guard](super::guard), a fresh value that we have put in its inbox, and then touches the guard in
//! the same call as the bytes. Only a process of our own user and PID namespace is reached at all,
//! so a peer can have us do nothing that it could not do itself. Memory that it has unmapped is an
//! error of the call, and no signal.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};
use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::sync::LazyLock;
use std::sync::atomic::Ordering;
use std::{fmt, fs, io, ptr};

use libc::{iovec, pid_t};
use parking_lot::Mutex;
use rustix::process::{PTracer, Pid, geteuid, set_ptracer, test_kill_process};
use socket2::Socket;

use super::inbox::{Inbox, PROOF};
use super::violation;

const WORD: usize = size_of::<u64>();
const PAGE: usize = 4096;

/// The bytes that take a detour at a time, which stay in a core's own cache.
const DETOUR: usize = 128 << 10;

/// Why an end cannot reach its peer's process.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Refusal {
    OtherUser = 1,
    OtherNamespace = 2,
    Forbidden = 3,
}

impl Refusal {
    pub(super) fn of(code: u64) -> Option<Self> {
        match code {
            0 => None,
            1 => Some(Self::OtherUser),
            2 => Some(Self::OtherNamespace),
            _ => Some(Self::Forbidden),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OtherUser => "it runs as another user",
            Self::OtherNamespace => "it runs in another PID namespace",
            Self::Forbidden => "its kernel or sandbox forbids process_vm_readv",
        })
    }
}

/// The peer's process.
pub(super) struct Process {
    pid: pid_t,
    /// Where it has the proof word of its guard.
    proof: usize,
    nonce: Cell<u64>,
}

impl Process {
    /// Finds out whether the peer of `socket`, whose guard is at `guard`, can be reached.
    pub(super) fn reach(socket: &Socket, inbox: &Inbox, guard: u64) -> Result<Self, Refusal> {
        let peer = credentials(socket).ok_or(Refusal::Forbidden)?;
        if peer.uid != geteuid().as_raw() {
            return Err(Refusal::OtherUser);
        }
        let namespace =
            |pid: &str| fs::metadata(format!("/proc/{pid}/ns/pid")).map(|file| file.ino());
        match (namespace(&peer.pid.to_string()), namespace("self")) {
            (Ok(theirs), Ok(ours)) if theirs == ours => {}
            (Err(_), _) | (_, Err(_)) if peer.pid != 0 => return Err(Refusal::Forbidden),
            _ => return Err(Refusal::OtherNamespace),
        }
        let process = Self {
            pid: peer.pid,
            proof: (guard as usize).wrapping_add(PROOF),
            nonce: Cell::new(RandomState::new().hash_one(guard)),
        };
        process.read(inbox, 0, &mut []).map(|()| process).map_err(|_| Refusal::Forbidden)
    }

    pub(super) fn read(&self, inbox: &Inbox, address: usize, out: &mut [u8]) -> io::Result<()> {
        let nonce = self.nonce.get().wrapping_add(1);
        self.nonce.set(nonce);
        inbox.word(PROOF).store(nonce, Ordering::SeqCst);
        let mut shown = !nonce;
        let local = [span(&raw mut shown, WORD), span(out.as_mut_ptr(), out.len())];
        let remote = self.remote(address, out.len());
        // SAFETY: the kernel writes only to the two local spans, which are borrowed mutably.
        let count =
            unsafe { libc::process_vm_readv(self.pid, local.as_ptr(), 2, remote.as_ptr(), 2, 0) };
        check(count, out.len())?;
        if shown == nonce { Ok(()) } else { Err(violation("is no longer the process that it was")) }
    }

    pub(super) fn write(&self, inbox: &Inbox, address: usize, bytes: &[u8]) -> io::Result<()> {
        if !would_crawl(bytes, address) {
            return self.write_at_once(inbox, address, bytes);
        }
        let mut detour = Vec::<u8>::with_capacity(PAGE + DETOUR);
        let start = address.wrapping_sub(detour.as_ptr().addr() + PAGE / 2) % PAGE;
        bytes.chunks(DETOUR).zip((0..).step_by(DETOUR)).try_for_each(|(piece, offset)| {
            detour.resize(start, 0);
            detour.extend_from_slice(piece);
            self.write_at_once(inbox, address + offset, &detour[start..])
        })
    }

    fn write_at_once(&self, inbox: &Inbox, address: usize, bytes: &[u8]) -> io::Result<()> {
        self.read(inbox, 0, &mut [])?;
        let local = [span(self.nonce.as_ptr(), WORD), span(bytes.as_ptr(), bytes.len())];
        let remote = self.remote(address, bytes.len());
        // SAFETY: the kernel only reads the two local spans. If the peer is this very process, it has
        // lent the remote one for writing.
        let count =
            unsafe { libc::process_vm_writev(self.pid, local.as_ptr(), 2, remote.as_ptr(), 2, 0) };
        check(count, bytes.len())
    }

    /// The kernel takes them in order, and stops at the first that it cannot reach.
    fn remote(&self, address: usize, len: usize) -> [iovec; 2] {
        [(self.proof, WORD), (address, len)]
            .map(|(address, len)| span(ptr::without_provenance::<u8>(address), len))
    }
}

/// Whether the kernel would take longer over this copy than over one with a detour. On AMD's CPUs its
/// `rep movsb` is 2.5 times slower if the target is 1 to 31 bytes further into a page than the source.
/// That is just where `malloc` puts a large block, and so where a `bytearray` or a NumPy array starts.
fn would_crawl(from: &[u8], to: usize) -> bool {
    static IS_AMD: LazyLock<bool> = LazyLock::new(|| {
        let mut start = [0; 64];
        let read = fs::File::open("/proc/cpuinfo").and_then(|mut file| file.read_exact(&mut start));
        read.is_ok() && String::from_utf8_lossy(&start).contains("AuthenticAMD")
    });
    let distance = to.wrapping_sub(from.as_ptr().addr()) % PAGE;
    from.len() >= PAGE && (1..32).contains(&distance) && *IS_AMD
}

fn span<T>(start: *const T, len: usize) -> iovec {
    iovec { iov_base: start.cast_mut().cast(), iov_len: len }
}

fn check(count: isize, len: usize) -> io::Result<()> {
    let cause = match usize::try_from(count) {
        Ok(count) if count == WORD + len => return Ok(()),
        Ok(_) => io::Error::from_raw_os_error(libc::EFAULT),
        Err(_) => io::Error::last_os_error(),
    };
    Err(violation(&format!("has lent memory that cannot be reached: {cause}")))
}

/// Its pid is 0 if the peer is not in our namespace, or in one below it.
fn credentials(socket: &Socket) -> Option<libc::ucred> {
    let mut peer = libc::ucred { pid: 0, uid: 0, gid: 0 };
    let mut len = size_of_val(&peer) as libc::socklen_t;
    let (level, name) = (libc::SOL_SOCKET, libc::SO_PEERCRED);
    // SAFETY: the call writes at most `len` bytes to `peer`.
    let result = unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, name, (&raw mut peer).cast(), &mut len)
    };
    (result == 0).then_some(peer)
}

/// Whether the kernel can copy from this address of ours. It cannot from what some drivers map.
pub(super) fn is_ordinary(address: usize) -> bool {
    let (mut byte, pid) = (0u8, std::process::id() as pid_t);
    let (local, remote) = (span(&raw mut byte, 1), span(ptr::without_provenance::<u8>(address), 1));
    // SAFETY: the kernel writes only to `byte`, and checks the other address.
    let count = unsafe { libc::process_vm_readv(pid, &local, 1, &remote, 1, 0) };
    count == 1 || io::Error::last_os_error().raw_os_error() != Some(libc::EFAULT)
}

/// Lets the peer of `socket` reach this process where Yama allows that only to a process's ancestors.
/// Returns whether it has. Yama takes one exception, so an earlier peer keeps it for as long as it lives.
pub(super) fn invite(socket: &Socket) -> bool {
    static INVITED: Mutex<Option<Pid>> = Mutex::new(None);
    let Some(pid) = credentials(socket).and_then(|peer| Pid::from_raw(peer.pid)) else {
        return false;
    };
    let mut invited = INVITED.lock();
    let is_free = invited.is_none_or(|other| other == pid || test_kill_process(other).is_err());
    let is_invited = is_free && set_ptracer(PTracer::ProcessID(pid)).is_ok();
    *invited = is_invited.then_some(pid).or(*invited);
    is_invited
}
