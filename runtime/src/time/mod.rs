//! Timers.
//!
//! A timer never fires early. It belongs to the core that first polls it.

mod interval;
mod queue;
mod sleep;
mod timeout;

pub use self::interval::{Interval, interval};
pub(crate) use self::queue::Timers;
pub use self::sleep::{Sleep, sleep, sleep_until};
pub use self::timeout::{Elapsed, Timeout, timeout};
