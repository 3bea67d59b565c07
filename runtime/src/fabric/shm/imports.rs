//! The peer's regions that we have mapped or been lent, and our operations on them.

use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering, fence};

use socket2::Socket;

use super::inbox::{Inbox, WRITING};
use super::notes::Note;
use super::process::{Process, Refusal};
use super::violation;
use crate::fabric::link::{Gather, MAX_GRANTS, not_granted};
use crate::fabric::memory::Mapping;
use crate::fabric::{Access, Remote};

/// The bytes that are copied between two looks at the grant, which bounds a revocation's wait.
const STEP: usize = 1 << 20;

/// The most that one peer can have us map: a 64th of what all of them can.
const MAX_BYTES: usize = 256 << 30;

#[derive(Default)]
pub(super) struct Imports {
    regions: Vec<Option<Import>>,
    /// Once the peer has asked whether we can reach it, and we can.
    process: Option<Rc<Process>>,
}

struct Import {
    number: u32,
    access: Access,
    len: usize,
    memory: Memory,
}

/// One of the peer's regions.
pub(super) enum Memory {
    Mapped(Mapping),
    /// At this address.
    Lent(Rc<Process>, usize),
}

impl Memory {
    pub(super) fn read(&self, inbox: &Inbox, offset: usize, out: &mut [u8]) -> io::Result<()> {
        match self {
            Self::Mapped(mapping) => mapping.read(offset, out),
            Self::Lent(process, address) => process.read(inbox, address + offset, out)?,
        }
        Ok(())
    }

    /// Copies in the next `count` bytes of `data`.
    #[inline]
    pub(super) fn gather(
        &self,
        inbox: &Inbox,
        mut offset: usize,
        data: &mut Gather<'_>,
        count: usize,
    ) -> io::Result<()> {
        let mut outcome = Ok(());
        match self {
            Self::Mapped(mapping) => mapping.gather(offset, data, count),
            Self::Lent(process, address) => data.take(count, |bytes| {
                if outcome.is_ok() {
                    outcome = process.write(inbox, address + offset, bytes);
                    offset += bytes.len();
                }
            }),
        }
        outcome
    }

    pub(super) fn word(&self, offset: usize) -> io::Result<&AtomicU64> {
        match self {
            Self::Mapped(mapping) => Ok(mapping.word(offset)),
            Self::Lent(..) => Err(not_granted()),
        }
    }
}

impl Imports {
    /// Tries to reach the process of the peer, whose guard is at `guard`, and returns why we cannot.
    pub(super) fn meet(&mut self, socket: &Socket, inbox: &Inbox, guard: u64) -> Option<Refusal> {
        Process::reach(socket, inbox, guard).map(|it| self.process = Some(Rc::new(it))).err()
    }

    /// Acts on a note that follows the handshake.
    pub(super) fn apply(&mut self, note: Note, file: Option<OwnedFd>) -> io::Result<()> {
        match (note, file) {
            (Note::Doorbell, None) => {}
            (Note::Unmap { region }, None) => *self.place(region) = None,
            (Note::Map { region, len, access }, Some(file)) => {
                let len = usize::try_from(len).unwrap_or(usize::MAX);
                let is_mapped = |import: &&Import| matches!(import.memory, Memory::Mapped(_));
                let mapped: usize =
                    self.regions.iter().flatten().filter(is_mapped).map(|import| import.len).sum();
                if mapped.saturating_add(len) > MAX_BYTES {
                    return Err(violation("has shared more than 256 GiB"));
                }
                let memory = Memory::Mapped(Mapping::of_peer(&file, len, access != Access::READ)?);
                *self.place(region) = Some(Import { number: region, access, len, memory });
            }
            (Note::Lend { region, address, len, access }, None) => {
                let end = address.checked_add(len).and_then(|end| usize::try_from(end).ok());
                let (Some(process), Some(_)) = (self.process.clone(), end) else {
                    return Err(violation("has lent memory that is out of our reach"));
                };
                let (len, memory) = (len as usize, Memory::Lent(process, address as usize));
                *self.place(region) = Some(Import { number: region, access, len, memory });
            }
            _ => return Err(violation("sent a note that is out of place")),
        }
        Ok(())
    }

    fn place(&mut self, number: u32) -> &mut Option<Import> {
        let index = number as usize % MAX_GRANTS;
        if self.regions.len() <= index {
            self.regions.resize_with(index + 1, || None);
        }
        &mut self.regions[index]
    }

    /// Whether the region behind `key` is mapped. If not, its note may still be in the socket.
    pub(super) fn knows(&self, inbox: &Inbox, key: u32) -> bool {
        self.find(inbox.grant(key).load(Ordering::Acquire)).is_some()
    }

    fn find(&self, grant: u64) -> Option<&Import> {
        let number = grant as u32;
        self.regions
            .get(number as usize % MAX_GRANTS)?
            .as_ref()
            .filter(|import| import.number == number)
    }

    /// Checks an access to `len` bytes as a device would, and calls `step` with the offset and the
    /// length of each part of it.
    pub(super) fn access(
        &self,
        inbox: &Inbox,
        remote: Remote,
        len: usize,
        needed: Access,
        mut step: impl FnMut(&Memory, usize, usize) -> io::Result<()>,
    ) -> io::Result<()> {
        let word = inbox.grant(remote.key);
        let grant = word.load(Ordering::Acquire);
        let covers = |import: &&Import| {
            let end = remote.addr.checked_add(len as u64);
            grant >> 32 == remote.key.into()
                && import.access.contains(needed)
                && end.is_some_and(|end| end <= import.len as u64)
        };
        let import = self.find(grant).filter(covers).ok_or_else(not_granted)?;

        // Pairs with the fence in `Exports::revoke`.
        inbox
            .word(WRITING)
            .store(if needed == Access::READ { 0 } else { remote.key.into() }, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        let holds = || word.load(Ordering::Acquire) == grant;
        let (mut done, mut outcome) = (0, Ok(()));
        while done < len && outcome.is_ok() && holds() {
            let count = STEP.min(len - done);
            outcome = step(&import.memory, remote.addr as usize + done, count);
            done += count;
        }
        inbox.word(WRITING).store(0, Ordering::Release);
        outcome?;
        // A revocation does not wait for a read, which may then have seen the region's next use.
        if done == len && (needed != Access::READ || holds()) { Ok(()) } else { Err(not_granted()) }
    }
}
