//! The scripts that a server has cached, its libraries of functions, and what it is running.

mod cache;
mod libraries;
mod running;

use parking_lot::Mutex;

use self::cache::Cache;
pub(crate) use self::cache::Tenure;
pub(crate) use self::libraries::{Origin, Rejection, compile_libraries, engine_of, instance_of};
use self::running::Running;
pub(crate) use self::running::{Invocation, KillError, Routine, Turn};

#[derive(Default)]
pub(crate) struct Scripts {
    pub(crate) cache: Mutex<Cache>,
    pub(crate) running: Running,
}
