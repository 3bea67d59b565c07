//! The memory behind buffers.
//!
//! Registering memory takes far longer than sending it, so freed slots are kept for reuse, by size
//! class. A background thread unpins and unmaps the segments that go unused.
//!
//! While a class that a device uses is growing, it stays one segment ahead, which another thread
//! registers before it is needed.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::{Arc, Once, Weak};
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::huge::HUGE_PAGE;
use super::{Segment, Use};
use crate::fabric::{invalid, usage, verbs};

/// A cache line, so that two buffers never share one.
const SMALLEST: usize = 64;

/// The largest buffer: a work request counts bytes in 32 bits.
const LARGEST: usize = 1 << 31;

/// A class grows by a quarter at a time within these bounds. So it pins little while it is small,
/// and a slot that stays in use holds back few others.
const GROWTH: std::ops::RangeInclusive<usize> = 128 << 10..=HUGE_PAGE;

/// A class of larger slots does not grow ahead of need, since that would pin too much in vain.
const LARGEST_AHEAD: usize = 32 << 20;

/// With this much free in other classes, a class that has to grow first has that released.
const SURPLUS: usize = 16 << 20;

/// A segment is released after one whole period in which none of it was used.
const TRIM_PERIOD: Duration = Duration::from_secs(1);

static POOL: Mutex<Pool> =
    Mutex::new(Pool { classes: BTreeMap::new(), may_trim: false, stranded: 0 });
static MAY_TRIM: Condvar = Condvar::new();

/// The exclusive right to `size` bytes of a segment.
pub(super) struct Slot {
    pub(super) segment: Arc<Segment>,
    pub(super) offset: usize,
    pub(super) size: usize,
}

struct Pool {
    /// By the size of their slots.
    classes: BTreeMap<usize, Class>,
    may_trim: bool,
    /// The free bytes that the last release had to leave, since their segments were in use.
    stranded: usize,
}

#[derive(Default)]
struct Class {
    /// A stack, so that the slots at its bottom are the ones that go unused.
    free: Vec<Slot>,
    /// How many of those have been there since the last trim.
    untouched: usize,
    bytes: usize,
    /// How often it has grown since the last trim.
    growths: u32,
    /// The segment of the slot that was taken last.
    last: Weak<Segment>,
}

/// There are 16 classes to each doubling, so at most 6 % of a large slot is wasted.
fn class_size(len: usize) -> usize {
    let len = len.max(1);
    len.next_multiple_of((len.next_power_of_two() / 32).max(SMALLEST))
}

pub(super) fn take(len: usize) -> io::Result<Slot> {
    if len > LARGEST {
        return Err(invalid(format!("a buffer has at most {LARGEST} bytes, not {len}")));
    }
    let size = class_size(len);
    // Declared first, so that the slots are dropped after the lock.
    let mut released = Vec::new();
    let mut pool = POOL.lock();
    if pool.classes.get(&size).is_none_or(|class| class.free.is_empty()) {
        pool.release_surplus(&mut released);
    }
    let class = pool.classes.entry(size).or_default();
    if class.free.is_empty() {
        class.grow(size)?;
    }
    let slot = class.free.pop().expect("a class that has grown has a free slot");
    class.untouched = class.untouched.min(class.free.len());
    usage::BUFFERS.add(1);
    if let Some((next, model)) = class.grow_ahead(&slot) {
        watch_for_unused(&mut pool);
        drop(pool);
        verbs::register_like(&next, &model);
    }
    Ok(slot)
}

/// `count` slots in a segment of their own, which goes when they all have.
pub(super) fn private(
    size: usize,
    count: usize,
    role: Use,
) -> io::Result<impl Iterator<Item = Slot>> {
    if size > LARGEST {
        return Err(invalid(format!("a buffer has at most {LARGEST} bytes, not {size}")));
    }
    let segment = Segment::private(count * size, role)?;
    usage::BUFFERS.add(count);
    Ok((0..count).map(move |index| Slot { segment: segment.clone(), offset: index * size, size }))
}

pub(super) fn give_back(slot: Slot) {
    usage::BUFFERS.subtract(1);
    if slot.segment.role == Use::Pool {
        let mut pool = POOL.lock();
        pool.classes.entry(slot.size).or_default().free.push(slot);
        watch_for_unused(&mut pool);
    }
}

fn watch_for_unused(pool: &mut Pool) {
    static TRIMMER: Once = Once::new();
    // Without the thread, freed memory is still reused.
    TRIMMER.call_once(|| drop(thread::Builder::new().name("rdma-kv-trim".into()).spawn(trim)));
    if !std::mem::replace(&mut pool.may_trim, true) {
        MAY_TRIM.notify_one();
    }
}

fn trim() {
    loop {
        MAY_TRIM.wait_while(&mut POOL.lock(), |pool| !pool.may_trim);
        thread::sleep(TRIM_PERIOD);
        // Declared first, so that the slots are dropped after the lock.
        let mut released = Vec::new();
        let pool = &mut *POOL.lock();
        pool.may_trim = pool.classes.values().any(|class| class.untouched < class.free.len());
        pool.classes.values_mut().for_each(|class| class.trim(&mut released));
        pool.stranded = 0;
    }
}

impl Pool {
    /// Otherwise a change in the sizes that are asked for would double the memory until the next trim.
    fn release_surplus(&mut self, released: &mut Vec<Slot>) {
        if self.classes.iter().map(|(size, class)| size * class.free.len()).sum::<usize>()
            > self.stranded + SURPLUS
        {
            self.classes.values_mut().for_each(|class| {
                class.untouched = class.free.len();
                class.trim(released);
            });
            self.stranded = self.classes.iter().map(|(size, class)| size * class.free.len()).sum();
        }
    }
}

impl Class {
    fn grow(&mut self, size: usize) -> io::Result<()> {
        let count = ((self.bytes / 4).clamp(*GROWTH.start(), *GROWTH.end()) / size).max(1);
        let segment = Segment::private(count * size, Use::Pool)?;
        self.growths = self.growths.saturating_add(1);
        let slot = |index| Slot { segment: segment.clone(), offset: index * size, size };
        self.free.extend((0..count).rev().map(slot));
        self.bytes += count * size;
        Ok(())
    }

    /// Adds a segment if one is about to be needed, now that a slot has been `taken`. It returns that
    /// segment, and one that is registered where the new one should be.
    fn grow_ahead(&mut self, taken: &Slot) -> Option<(Arc<Segment>, Arc<Segment>)> {
        let last = std::mem::replace(&mut self.last, Arc::downgrade(&taken.segment));
        // Two growths may be all. A class that keeps growing will need the next segment too.
        if !self.free.is_empty() || self.growths <= 2 || taken.size > LARGEST_AHEAD {
            return None;
        }
        let model = last.upgrade().filter(|last| !last.registrations.is_empty())?;
        self.grow(taken.size).ok()?;
        Some((self.free.last()?.segment.clone(), model))
    }

    /// Moves out the slots of the segments that are wholly untouched.
    fn trim(&mut self, released: &mut Vec<Slot>) {
        let mut unused = HashMap::<_, usize>::new();
        for slot in &self.free[..self.untouched] {
            *unused.entry(Arc::as_ptr(&slot.segment)).or_default() += slot.size;
        }
        let is_unused =
            |slot: &mut Slot| unused[&Arc::as_ptr(&slot.segment)] == slot.segment.mapping.len();
        for slot in self.free.extract_if(..self.untouched, is_unused) {
            self.bytes -= slot.size;
            released.push(slot);
        }
        (self.untouched, self.growths) = (self.free.len(), 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn classes_fit_and_waste_little() {
        for len in (0..5000).chain([(4 << 20) + 1, LARGEST - 1, LARGEST]) {
            let size = class_size(len);
            assert!(size >= len && size <= (len + len / 16).max(len + SMALLEST), "{len}: {size}");
            assert_eq!(class_size(size), size);
        }
    }

    #[test]
    fn a_segment_is_released_after_a_whole_unused_period() {
        let (mut class, mut released) = (Class::default(), Vec::new());
        class.grow(64 << 10).unwrap();
        class.grow(64 << 10).unwrap();
        let in_use = class.free.pop().unwrap();

        class.trim(&mut released);
        assert!(released.is_empty());
        class.trim(&mut released);
        assert_eq!((released.len(), class.free.len(), class.bytes), (2, 1, 128 << 10));
        assert!(Arc::ptr_eq(&class.free[0].segment, &in_use.segment));
    }
}
