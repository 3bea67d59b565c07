//! The RESP codec.

mod replies;
mod requests;

use proptest::test_runner::{Config, RngSeed};

/// A fixed seed, so that every run tries the same cases. `PROPTEST_RNG_SEED` picks others.
fn seeded() -> Config {
    let mut config = Config { failure_persistence: None, ..Config::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(6379);
    }
    config
}

/// Cuts `bytes` into pieces of each of `sizes` in turn.
fn pieces<'a>(mut bytes: &'a [u8], sizes: &'a [usize]) -> impl Iterator<Item = &'a [u8]> {
    sizes.iter().cycle().map_while(move |&size| match size.min(bytes.len()) {
        0 => None,
        size => bytes.split_off(..size),
    })
}
