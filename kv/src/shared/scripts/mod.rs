//! The scripts that a server has cached, and the one that it is running.

mod cache;
mod running;

use parking_lot::Mutex;

use self::cache::Cache;
pub(crate) use self::cache::Tenure;
use self::running::Running;
pub(crate) use self::running::{KillError, Turn};

#[derive(Default)]
pub(crate) struct Scripts {
    pub(crate) cache: Mutex<Cache>,
    pub(crate) running: Running,
}
