//! The io_uring backend.
//!
//! 1. Each submitted entry has a slab entry that owns the memory it names, until its completion.
//! 2. A cancellation is queued while its target's key is live, and so ahead of any entry that
//!    reuses the key. Keys therefore need no generation.

#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::os::fd::RawFd;
use std::rc::Rc;
use std::time::Duration;

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, opcode, squeue};
use slab::Slab;

use super::Interest;

/// Room for what one turn's tasks queue. More than this takes more system calls.
const SUBMISSIONS: u32 = 512;

/// The kernel keeps completions beyond these until there is room.
const COMPLETIONS: u32 = 4096;

/// The `user_data` of a cancellation, whose own result is of no interest.
const IGNORED: u64 = u64::MAX;

/// The owner of a submitted entry.
pub(crate) trait Operation {
    /// Takes the entry's result: a count, or a negated error number.
    fn complete(self: Rc<Self>, result: i32);
}

#[derive(Clone, Copy)]
pub(crate) struct OperationKey(usize);

pub(crate) struct Uring {
    ring: RefCell<IoUring>,
    /// Entries for the next submission: a few for each descriptor at most.
    queued: RefCell<VecDeque<squeue::Entry>>,
    operations: RefCell<Slab<Rc<dyn Operation>>>,
    /// Linux 6.1 or later.
    modern: bool,
    closed: Cell<bool>,
}

impl Uring {
    pub(super) fn new() -> io::Result<Self> {
        let mut plain = IoUring::builder();
        plain.setup_cqsize(COMPLETIONS);
        // The kernel then never interrupts the core: it raises a flag, and does its share of the
        // work in a batch when we next enter.
        let mut deferring = plain.clone();
        deferring
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all();
        let ring = deferring.build(SUBMISSIONS).or_else(|_| plain.build(SUBMISSIONS))?;
        if !ring.params().is_feature_ext_arg() {
            return Err(io::Error::new(io::ErrorKind::Unsupported, "io_uring needs Linux 5.11"));
        }
        // A sandbox may allow a ring to be made, and forbid its use.
        ring.submit()?;
        Ok(Self {
            modern: ring.params().is_setup_single_issuer(),
            ring: RefCell::new(ring),
            queued: RefCell::default(),
            operations: RefCell::default(),
            closed: Cell::new(false),
        })
    }

    /// Whether a receive can be told to wait for data without first trying to read.
    pub(crate) fn can_poll_first(&self) -> bool {
        self.modern
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.get()
    }

    /// Queues `entry` for the end of the turn. Nothing is submitted once the ring is closed.
    ///
    /// # Safety
    ///
    /// `owner` must keep the memory that `entry` names valid, and leave it alone, until it is
    /// completed.
    pub(crate) unsafe fn push(
        &self,
        entry: squeue::Entry,
        owner: Rc<dyn Operation>,
    ) -> OperationKey {
        let key = self.operations.borrow_mut().insert(owner);
        self.queued.borrow_mut().push_back(entry.user_data(key as u64));
        OperationKey(key)
    }

    /// Completes `owner` once, when `fd` is ready.
    pub(crate) fn watch(
        &self,
        fd: RawFd,
        interest: Interest,
        owner: Rc<dyn Operation>,
    ) -> OperationKey {
        let events = match interest {
            Interest::Read => libc::POLLIN,
            Interest::Write => libc::POLLOUT,
        };
        // SAFETY: a poll names no memory.
        unsafe { self.push(opcode::PollAdd::new(Fd(fd), events as u32).build(), owner) }
    }

    /// Asks an operation that has not completed to do so early.
    pub(crate) fn cancel(&self, key: OperationKey) {
        let entry = opcode::AsyncCancel::new(key.0 as u64).build().user_data(IGNORED);
        self.queued.borrow_mut().push_back(entry);
    }

    /// Submits now, and leaves the completions for the loop.
    pub(super) fn flush(&self) {
        self.enter(Some(Duration::ZERO));
    }

    /// Makes no system call unless there is something to submit or the kernel asks for one.
    pub(super) fn poll(&self) -> bool {
        let kernel_has_work = {
            let mut ring = self.ring.borrow_mut();
            let submissions = ring.submission();
            submissions.taskrun() || submissions.cq_overflow() || !submissions.is_empty()
        };
        if kernel_has_work || !self.queued.borrow().is_empty() {
            self.flush();
        }
        self.reap()
    }

    pub(super) fn block(&self, timeout: Option<Duration>) {
        self.enter(timeout);
        self.reap();
    }

    /// Submits all that is queued, then waits up to `timeout` for one completion.
    fn enter(&self, timeout: Option<Duration>) {
        let (mut ring, mut queued) = (self.ring.borrow_mut(), self.queued.borrow_mut());
        loop {
            let mut submissions = ring.submission();
            // SAFETY: invariant 1.
            while queued.front().is_some_and(|entry| unsafe { submissions.push(entry) }.is_ok()) {
                queued.pop_front();
            }
            let count = submissions.len() as u32;
            drop(submissions);

            let submitter = ring.submitter();
            let result = match if queued.is_empty() { timeout } else { Some(Duration::ZERO) } {
                // SAFETY: no argument is passed.
                Some(Duration::ZERO) => unsafe {
                    submitter.enter::<libc::sigset_t>(count, 0, EnterFlags::GETEVENTS.bits(), None)
                },
                Some(limit) => submitter
                    .submit_with_args(1, &SubmitArgs::new().timespec(&Timespec::from(limit))),
                None => submitter.submit_and_wait(1),
            };
            match result.as_ref().map_err(io::Error::raw_os_error) {
                Ok(_) if !queued.is_empty() => {}
                // What the kernel had no room for is submitted again after the next reap.
                Ok(_)
                | Err(Some(
                    libc::ETIME | libc::EINTR | libc::EBUSY | libc::EAGAIN | libc::ENOMEM,
                )) => return,
                Err(_) => panic!("io_uring_enter failed: {result:?}"),
            }
        }
    }

    fn reap(&self) -> bool {
        let mut found = false;
        // Neither cell stays borrowed, since an owner may queue its next entry.
        while let Some(completion) = { self.ring.borrow_mut().completion().next() } {
            found = true;
            if completion.user_data() != IGNORED {
                let owner = self.operations.borrow_mut().remove(completion.user_data() as usize);
                owner.complete(completion.result());
            }
        }
        found
    }

    /// Cancels everything, and waits until the kernel has let go of every buffer (invariant 1).
    pub(super) fn close(&self) {
        self.closed.set(true);
        self.operations.borrow().iter().for_each(|(key, _)| self.cancel(OperationKey(key)));
        while !self.operations.borrow().is_empty() {
            self.block(None);
        }
    }
}
