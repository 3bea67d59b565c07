//! The process's use of the CPU and of memory.

use std::fs;

use rustix::param::{clock_ticks_per_second, page_size};

/// What the kernel has counted for this process.
pub(super) struct ProcessUsage {
    pub(super) user_seconds: f64,
    pub(super) system_seconds: f64,
    pub(super) resident_bytes: usize,
}

impl ProcessUsage {
    /// `None` where `/proc` is not mounted.
    pub(super) fn now() -> Option<Self> {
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
