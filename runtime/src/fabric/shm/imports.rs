//! The peer's regions that we have mapped, and our operations on them.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{Ordering, fence};

use super::inbox::{Inbox, WRITING};
use super::notes::Note;
use super::violation;
use crate::fabric::link::{MAX_GRANTS, not_granted};
use crate::fabric::memory::Mapping;
use crate::fabric::{Access, Remote};

/// The bytes that are copied between two looks at the grant, which bounds a revocation's wait.
const STEP: usize = 1 << 20;

/// The most that one peer can have us map: a 64th of what all of them can.
const MAX_BYTES: usize = 256 << 30;

#[derive(Default)]
pub(super) struct Imports(Vec<Option<Import>>);

struct Import {
    number: u32,
    access: Access,
    mapping: Mapping,
}

impl Imports {
    /// Acts on a note that follows the handshake.
    pub(super) fn apply(&mut self, note: Note, file: Option<OwnedFd>) -> io::Result<()> {
        match (note, file) {
            (Note::Doorbell, None) => {}
            (Note::Unmap { region }, None) => *self.place(region) = None,
            (Note::Map { region, len, access }, Some(file)) => {
                let len = usize::try_from(len).unwrap_or(usize::MAX);
                let mapped: usize =
                    self.0.iter().flatten().map(|import| import.mapping.len()).sum();
                if mapped.saturating_add(len) > MAX_BYTES {
                    return Err(violation("has shared more than 256 GiB"));
                }
                let mapping = Mapping::of_peer(&file, len, access != Access::READ)?;
                *self.place(region) = Some(Import { number: region, access, mapping });
            }
            _ => return Err(violation("sent a note that is out of place")),
        }
        Ok(())
    }

    fn place(&mut self, number: u32) -> &mut Option<Import> {
        let index = number as usize % MAX_GRANTS;
        if self.0.len() <= index {
            self.0.resize_with(index + 1, || None);
        }
        &mut self.0[index]
    }

    /// Whether the region behind `key` is mapped. If not, its note may still be in the socket.
    pub(super) fn knows(&self, inbox: &Inbox, key: u32) -> bool {
        self.find(inbox.grant(key).load(Ordering::Acquire)).is_some()
    }

    fn find(&self, grant: u64) -> Option<&Import> {
        let number = grant as u32;
        self.0.get(number as usize % MAX_GRANTS)?.as_ref().filter(|import| import.number == number)
    }

    /// Checks an access to `len` bytes as a device would, and calls `step` with the offset and the
    /// length of each part of it.
    pub(super) fn access(
        &self,
        inbox: &Inbox,
        remote: Remote,
        len: usize,
        needed: Access,
        mut step: impl FnMut(&Mapping, usize, usize),
    ) -> io::Result<()> {
        let word = inbox.grant(remote.key);
        let grant = word.load(Ordering::Acquire);
        let covers = |import: &&Import| {
            let end = remote.addr.checked_add(len as u64);
            grant >> 32 == remote.key.into()
                && import.access.contains(needed)
                && end.is_some_and(|end| end <= import.mapping.len() as u64)
        };
        let import = self.find(grant).filter(covers).ok_or_else(not_granted)?;

        // Pairs with the fence in `Exports::revoke`.
        inbox
            .word(WRITING)
            .store(if needed == Access::READ { 0 } else { remote.key.into() }, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        let holds = || word.load(Ordering::Acquire) == grant;
        let mut done = 0;
        while done < len && holds() {
            let count = STEP.min(len - done);
            step(&import.mapping, remote.addr as usize + done, count);
            done += count;
        }
        inbox.word(WRITING).store(0, Ordering::Release);
        // A revocation does not wait for a read, which may then have seen the region's next use.
        if done == len && (needed != Access::READ || holds()) { Ok(()) } else { Err(not_granted()) }
    }
}
