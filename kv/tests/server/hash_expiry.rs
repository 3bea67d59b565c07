//! The deadlines of hash fields.
