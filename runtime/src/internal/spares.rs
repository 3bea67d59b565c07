//! Spare buffers.
//!
//! A connection holds a buffer only while there is something in it. So an idle client costs none,
//! and a core's busy clients take turns with the same few, which stay in its cache.

use std::cell::{Cell, RefCell};

/// The most memory in one set of spares.
const MAX_BYTES: usize = 4 << 20;

/// Room for the replies of a client's whole turn. A buffer that has grown beyond this is freed.
const MAX_CAPACITY: usize = 512 << 10;

/// The buffers that one core keeps for one purpose.
#[derive(Debug, Default)]
pub struct Spares {
    buffers: RefCell<Vec<Vec<u8>>>,
    bytes: Cell<usize>,
}

impl Spares {
    /// The buffer that was given back last, just as it was then, or else an empty one.
    #[inline]
    pub fn take(&self) -> Vec<u8> {
        let buffer = self.buffers.borrow_mut().pop().unwrap_or_default();
        self.bytes.set(self.bytes.get() - buffer.capacity());
        buffer
    }

    /// Keeps a buffer if there is room for it, and otherwise frees it.
    #[inline]
    pub fn give(&self, buffer: Vec<u8>) {
        let room = MAX_CAPACITY.min(MAX_BYTES - self.bytes.get());
        if (1..=room).contains(&buffer.capacity()) {
            self.bytes.set(self.bytes.get() + buffer.capacity());
            self.buffers.borrow_mut().push(buffer);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::iter;

    use super::*;

    #[test]
    fn it_keeps_to_both_limits_and_has_room_again_after_a_take() {
        let spares = Spares::default();
        for _ in 0..2 {
            spares.give(Vec::with_capacity(MAX_CAPACITY + 1));
            (0..20).for_each(|_| spares.give(Vec::with_capacity(MAX_CAPACITY)));
            let kept = iter::repeat_with(|| spares.take().capacity()).take_while(|&it| it > 0);
            assert_eq!(Vec::from_iter(kept), [MAX_CAPACITY; MAX_BYTES / MAX_CAPACITY]);
        }
    }
}
