//! Makes Soft-RoCE behave as an RDMA card does, for this project's tests.
//!
//! ```text
//! RDMA_KV_CARD=nvidia LD_PRELOAD=librdma_kv_cards.so PROGRAM
//! ```
//!
//! It sits between a program and libibverbs, so it works on Valkey and on earlier releases too, and no
//! build of ours contains any of it. It changes what the device reports, refuses what the card would
//! refuse, charges queues to the locked-memory limit, and delays the calls that block on a card.
//!
//! Each such call adds a line to `$TMPDIR/card-journal.PID`: the thread's name, the call and a number.
//! `RDMA_KV_CARD_DELAY_MS` adds to the time that registering and deregistering take.

#[cfg(feature = "linked")]
mod ballast;
#[cfg(feature = "linked")]
mod calls;
#[cfg(feature = "linked")]
mod journal;
mod profile;
#[cfg(feature = "linked")]
mod provider;

pub use self::profile::{Profile, Request, Windows};
