//! The process's use of the CPU and of memory.

use std::fs;

use rustix::param::{clock_ticks_per_second, page_size};

/// What the kernel has counted for this process.
pub(in crate::command::families) struct ProcessUsage {
    pub(in crate::command::families) user_seconds: f64,
    pub(in crate::command::families) system_seconds: f64,
    pub(in crate::command::families) resident_bytes: usize,
}

impl ProcessUsage {
    /// `None` where `/proc` is not mounted.
    pub(in crate::command::families) fn now() -> Option<Self> {
        let stat = fs::read_to_string("/proc/self/stat").ok()?;
        // Fields are numbered as in proc(5). The second, the program's name, may hold anything.
        let (_, from_third) = stat.rsplit_once(") ")?;
        let field = |number: usize| from_third.split(' ').nth(number - 3)?.parse::<usize>().ok();
        let seconds = |ticks| ticks as f64 / clock_ticks_per_second() as f64;
        Some(Self {
            user_seconds: seconds(field(14)?),
            system_seconds: seconds(field(15)?),
            resident_bytes: field(24)? * page_size(),
        })
    }
}
