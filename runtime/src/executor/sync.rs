//! The primitives under [`inbox`](super::inbox). The loom models put loom's in their place.

pub(super) use std::sync::Mutex;
pub(super) use std::sync::atomic::{AtomicU8, Ordering};
