//! Spare buffers.
//!
//! A connection holds a buffer only while there is something in it. So an idle client costs none,
//! and a core's busy clients take turns with the same few, which stay in its cache.

use std::cell::RefCell;

const MAX_SPARES: usize = 32;

/// Room for the replies of a whole turn. A buffer that has grown beyond this is freed.
const MAX_CAPACITY: usize = 512 << 10;

#[derive(Default)]
pub(super) struct Pool(RefCell<Vec<Vec<u8>>>);

impl Pool {
    /// The buffer that was given back last, just as it was then, or else an empty one.
    pub(super) fn take(&self) -> Vec<u8> {
        self.0.borrow_mut().pop().unwrap_or_default()
    }

    pub(super) fn give(&self, buffer: Vec<u8>) {
        let mut spares = self.0.borrow_mut();
        if spares.len() < MAX_SPARES && (1..=MAX_CAPACITY).contains(&buffer.capacity()) {
            spares.push(buffer);
        }
    }
}
