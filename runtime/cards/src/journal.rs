//! Counting and delaying the calls that block on a card.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::time::Duration;
use std::{env, process, thread};

/// An estimate for a command to the card's firmware.
const COMMAND: Duration = Duration::from_micros(200);

/// An estimate for pinning memory and building the card's tables for it.
const PER_GIB: Duration = Duration::from_millis(100);

pub(crate) fn note(call: &str, number: usize) {
    let thread = fs::read_to_string("/proc/thread-self/comm").unwrap_or_default();
    let line = format!("{} {call} {number}\n", thread.trim().replace(' ', "-"));
    let path = env::temp_dir().join(format!("card-journal.{}", process::id()));
    // Opened each time, since tests count descriptors.
    let file = OpenOptions::new().create(true).append(true).open(path);
    file.and_then(|mut file| file.write_all(line.as_bytes())).expect("the journal can be written");
}

pub(crate) fn command(call: &str, number: usize) {
    note(call, number);
    thread::sleep(COMMAND);
}

pub(crate) fn registration(call: &str, bytes: usize) {
    note(call, bytes);
    let extra = env::var("RDMA_KV_CARD_DELAY_MS")
        .map_or(0, |text| text.parse().expect("RDMA_KV_CARD_DELAY_MS is a number"));
    let pinning = PER_GIB.mul_f64(bytes as f64 / f64::from(1 << 30));
    thread::sleep(COMMAND + pinning + Duration::from_millis(extra));
}
