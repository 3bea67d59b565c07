//! One conformance suite for every fabric, and the tests of what only one of them has.

#[macro_use]
mod harness;

mod bare;
mod cancellation;
mod foreign;
mod lifecycle;
mod messages;
mod one_sided;
mod shm;
mod verbs;
