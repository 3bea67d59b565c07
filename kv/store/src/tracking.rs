//! Which clients cache which keys.

/// What all stripes share of it.
#[derive(Default)]
pub struct Tracking {}
