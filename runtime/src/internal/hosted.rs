//! A core without a thread of its own.

#![allow(unsafe_code)]

use std::rc::Rc;
use std::time::Duration;
use std::{fmt, io};

use crate::event_loop::{Core, Entered};
use crate::{Builder, Handle, IoBackend};

/// A core that has not run for this long first looks at what has happened, such as a hang-up.
const ABSENCE: Duration = Duration::from_millis(1);

/// More than any news takes to pass from the reactor to the last task that it concerns.
const CATCH_UP_TURNS: usize = 32;

/// A runtime of one core, and some state that lives on it. The core runs only within
/// [`run`](Self::run), on whichever thread calls that. So a blocking call costs no hop to another
/// thread and back, which would take longer than a round trip over a fabric.
///
/// Dropping it shuts the runtime down, which may block as dropping a [`Runtime`](crate::Runtime) does.
pub struct Hosted<T>(Option<(T, Entered)>);

// SAFETY: all that is not `Send` moves together, since `run` lets none of it in or out, and the
// caller of `new` has promised that no thread keeps any. The reactor is epoll, which any thread may use.
unsafe impl<T> Send for Hosted<T> {}

/// Gives the thread back the core that it had before.
struct Visit(Option<Rc<Core>>);

impl Drop for Visit {
    fn drop(&mut self) {
        Core::swap(self.0.take());
    }
}

impl<T> Hosted<T> {
    /// Starts a core, and has `make` build the state there.
    ///
    /// # Safety
    ///
    /// Nothing that runs on the core may share with a thread-local anything that is not `Send`.
    pub unsafe fn new<E: Send>(
        make: impl AsyncFnOnce() -> Result<T, E> + Send,
    ) -> io::Result<Result<Self, E>> {
        let settings = Builder::new().cores(1).io_backend(IoBackend::Epoll).settings()?;
        let _visit = Visit(Core::swap(None));
        let core = Core::enter(Handle::new(settings)?, 0)?;
        Ok(match core.run(make()) {
            Ok(state) => Ok(Self(Some((state, core)))),
            Err(error) => {
                shut_down(core);
                Err(error)
            }
        })
    }

    /// Runs the core on this thread until `work` is done.
    pub fn run<R: Send>(&mut self, work: impl AsyncFnOnce(&mut T) -> R + Send) -> R {
        let (state, core) = self.0.as_mut().expect("only dropping it takes its core");
        let _visit = Visit(Core::swap(Some(core.0.clone())));
        if core.absence() > ABSENCE {
            core.catch_up(CATCH_UP_TURNS);
        }
        let output = core.run(work(state));
        core.submit();
        output
    }
}

impl<T> Drop for Hosted<T> {
    fn drop(&mut self) {
        let Some((state, core)) = self.0.take() else { return };
        let _visit = Visit(Core::swap(Some(core.0.clone())));
        drop(state);
        shut_down(core);
    }
}

fn shut_down(core: Entered) {
    let handle = core.handle().clone();
    handle.shutdown().request();
    core.run(handle.shutdown().follow(&core, None));
    drop(core);
    handle.blocking().close();
}

impl<T> fmt::Debug for Hosted<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hosted").finish_non_exhaustive()
    }
}
