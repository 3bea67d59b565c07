//! The settings that the store follows.

use super::DATABASES;
use super::collections::Limits;
use super::events::Events;
use super::eviction::Policy;

/// The settings that the store follows, and what the server's state adds to them.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// That of the rules which these are part of. The [gate](super::Gate) admits no other.
    pub edition: u64,
    /// How many of the databases clients may use.
    pub databases: usize,
    /// When collections leave their compact forms.
    pub limits: Limits,
    /// The most keys to prefetch for a batch of requests.
    pub prefetch: usize,
    /// The longest string, which is also the longest argument.
    pub max_string: usize,
    /// The most bytes of a HyperLogLog in its sparse form.
    pub max_sparse_hll: usize,
    /// The keyspace notifications to publish.
    pub events: Events,
    /// Whether keys go only when they are written: reads hide those that have expired, and none is evicted.
    pub frozen: bool,
    /// Whether a key may be given a deadline that has passed, and stay.
    pub imports: bool,
    /// The most keys whose readers are tracked, or 0 for no limit.
    pub max_tracked: usize,
    /// 0 for no limit.
    pub max_memory: usize,
    /// Beyond this, no write may leave eviction to the background.
    pub(crate) ceiling: usize,
    /// Which keys to evict.
    pub policy: Policy,
    /// How many keys are compared for each eviction.
    pub samples: usize,
    /// The higher it is, the more uses it takes to raise a key's count.
    pub lfu_log_factor: u32,
    /// The minutes in which a key's count of uses falls by one, or 0 for never.
    pub lfu_decay_time: u32,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            edition: 0,
            databases: DATABASES,
            limits: Limits::default(),
            prefetch: 128,
            max_string: 512 << 20,
            max_sparse_hll: 3000,
            events: Events::NONE,
            frozen: false,
            imports: false,
            max_tracked: 1_000_000,
            max_memory: 0,
            ceiling: 0,
            policy: Policy::NO_EVICTION,
            samples: 5,
            lfu_log_factor: 10,
            lfu_decay_time: 1,
        }
    }
}
