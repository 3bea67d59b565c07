//! The stream: between two of our ends, against a peer that breaks the protocol, and against Valkey.

#[macro_use]
mod harness;

mod bytes;
mod control;
mod faults;
mod valkey;
