//! What bounds an interpreter: its allocator, its clock, and the way out to its driver.
//!
//! A script is interrupted from three places: a hook that counts instructions, the allocator, and the
//! loops of our own functions. The hook alone would miss a few long instructions, and coroutines that
//! each run too briefly to reach it.

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr::{self, NonNull};
use std::time::{Duration, Instant};

use mlua::ffi::{self, lua_State};

use super::{Error, Result};
use crate::{MAX_MEMORY, Step};

/// How long a script runs before the others on its core have a turn.
const SLICE: Duration = Duration::from_millis(1);

/// The instructions between two looks at the clock.
pub(super) const HOOK_PERIOD: c_int = 500;

/// The work between two looks at the clock. A unit is about a byte copied.
const WORK_PERIOD: usize = 32 << 10;

/// Enough for a pointer or a double, which is all that Lua stores.
const ALIGN: usize = 8;

/// The driver answers a [`Step`] with bytes, or with nothing to kill the script.
pub(crate) type Yielder = corosensei::Yielder<Option<Vec<u8>>, Step>;

pub(super) struct Host {
    pub(super) used: Cell<usize>,
    /// Set while Lua's own code runs, which can take a refusal of memory (invariant 4).
    pub(super) may_refuse: Cell<bool>,
    /// Unset only between two runs.
    pub(super) is_killed: Cell<bool>,
    yielder: Cell<Option<NonNull<Yielder>>>,
    work: Cell<usize>,
    slice_end: Cell<Instant>,
}

impl Host {
    pub(super) fn new() -> Self {
        Self {
            used: Cell::new(0),
            may_refuse: Cell::new(false),
            is_killed: Cell::new(false),
            yielder: Cell::new(None),
            work: Cell::new(0),
            slice_end: Cell::new(Instant::now()),
        }
    }

    /// # Safety
    ///
    /// `thread` belongs to a [`State`](super::State) that outlives `'a`.
    pub(super) unsafe fn of<'a>(thread: *mut lua_State) -> &'a Self {
        let mut host = ptr::null_mut();
        // SAFETY: a state's allocator has its host as its data.
        unsafe {
            ffi::lua_getallocf(thread, &mut host);
            &*host.cast()
        }
    }

    /// Lets `body` be suspended.
    pub(super) fn attach<T>(&self, yielder: &Yielder, body: impl FnOnce() -> T) -> T {
        struct Detach<'a>(&'a Host);
        impl Drop for Detach<'_> {
            fn drop(&mut self) {
                self.0.yielder.set(None);
            }
        }

        self.yielder.set(Some(yielder.into()));
        self.slice_end.set(Instant::now() + SLICE);
        let _detach = Detach(self);
        body()
    }

    /// Leaves the interpreter's stack until the driver answers.
    pub(super) fn suspend(&self, step: Step) -> Result<Vec<u8>> {
        let yielder = self.yielder.get().filter(|_| !self.is_killed.get()).ok_or(Error::Killed)?;
        // SAFETY: invariant 5.
        let answer = unsafe { yielder.as_ref() }.suspend(step);
        self.is_killed.set(answer.is_none());
        answer.ok_or(Error::Killed)
    }

    pub(super) fn spend(&self, work: usize) -> Result {
        self.work.set(self.work.get().saturating_add(work));
        if self.work.get() < WORK_PERIOD && !self.is_killed.get() { Ok(()) } else { self.tick() }
    }

    /// Gives the driver a turn, if one is due.
    pub(super) fn tick(&self) -> Result {
        self.work.set(0);
        if self.is_killed.get() || Instant::now() >= self.slice_end.get() {
            self.suspend(Step::Tick)?;
            self.slice_end.set(Instant::now() + SLICE);
        }
        Ok(())
    }

    pub(super) fn has_room(&self, bytes: usize) -> bool {
        self.used.get().saturating_add(bytes) <= MAX_MEMORY
    }
}

/// # Safety
///
/// Only Lua calls it, with a [`Host`] and with a block of `old` bytes that came from here.
pub(super) unsafe extern "C" fn allocate(
    host: *mut c_void,
    block: *mut c_void,
    old: usize,
    new: usize,
) -> *mut c_void {
    // SAFETY: a state is closed before its host is dropped.
    let host = unsafe { &*host.cast::<Host>() };
    if new > old && host.may_refuse.get() && (!host.has_room(new - old) || host.spend(new).is_err())
    {
        return ptr::null_mut();
    }
    let layout = |size| Layout::from_size_align(size, ALIGN).expect("the size is within the limit");
    // SAFETY: the block has the layout that it was allocated with, and no size is zero.
    let moved = unsafe {
        match (old, new) {
            (0, 0) => ptr::null_mut(),
            (0, _) => alloc::alloc(layout(new)),
            (_, 0) => {
                alloc::dealloc(block.cast(), layout(old));
                ptr::null_mut()
            }
            _ => alloc::realloc(block.cast(), layout(old), new),
        }
    };
    if moved.is_null() && new > 0 {
        if new <= old || !host.may_refuse.get() {
            alloc::handle_alloc_error(layout(new));
        }
        return ptr::null_mut();
    }
    host.used.set(host.used.get() - old + new);
    moved.cast()
}

/// # Safety
///
/// Only Lua calls it, as a hook of a [`State`](super::State).
pub(super) unsafe extern "C-unwind" fn hook(thread: *mut lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: a hook has room for a push, and nothing here has to be dropped (invariant 4).
    unsafe {
        let is_killed = Host::of(thread).tick().is_err();
        // Every instruction fails until the state is revived, so it is no use to catch this.
        let period = if is_killed { 1 } else { HOOK_PERIOD };
        ffi::lua_sethook(thread, Some(hook), ffi::LUA_MASKCOUNT, period);
        if is_killed {
            ffi::lua_pushnil(thread);
            ffi::lua_error(thread);
        }
    }
}
