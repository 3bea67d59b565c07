//! Clients run random commands while their servers are paused, saved, cut off, replaced, stopped and
//! killed.
//!
//! After each *episode*, what they saw of each key must be linearizable. Its last reads are of the
//! primary that survived, so that must have every acknowledged write. The replicas, the saved
//! file and the append-only files must equal it.
//!
//! `RDMA_KV_HISTORY_SECONDS` makes it run for longer, and `RDMA_KV_HISTORY_SEED` picks the seed of the
//! first episode. A seed fixes the commands and the disturbances, but not how they interleave.

mod fleet;
mod linearize;
mod model;
mod workload;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use std::{env, thread};

use fastrand::Rng;

use self::fleet::Fleet;
use self::workload::{Actor, LONGEST_LIFETIME, Stage};
use crate::process::PATIENCE;

const CLIENTS: u64 = 8;
const DISTURBANCES: usize = 6;

/// Ends an episode, even by a panic.
struct Curtain<'a>(&'a Stage);

impl Drop for Curtain<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| text.parse().expect("a whole number"))
}

fn run(transport: &'static str, with_valkey: bool) {
    let end = Instant::now() + Duration::from_secs(setting("RDMA_KV_HISTORY_SECONDS", 20));
    let mut fleet = Fleet::start(transport, with_valkey);
    for seed in setting("RDMA_KV_HISTORY_SEED", 1).. {
        episode(&mut fleet, seed);
        if Instant::now() > end {
            break;
        }
    }
}

fn episode(fleet: &mut Fleet, seed: u64) {
    print!("seed {seed}:");
    let (mut random, stage, started) = (Rng::with_seed(seed), Stage::default(), Instant::now());
    let (mut admin, may_evict) = (fleet.primary.client(), random.u8(..4) == 0);
    assert_eq!(admin.call("FLUSHALL"), "+OK");
    stage.port.store(fleet.primary.port, SeqCst);

    let mut calls = thread::scope(|scope| {
        let (stage, curtain) = (&stage, Curtain(&stage));
        let play = |seed| {
            scope.spawn(move || {
                let mut actor = Actor::new(stage, seed);
                while !stage.is_over.load(SeqCst) && started.elapsed() < 2 * PATIENCE {
                    actor.act();
                }
                actor.calls
            })
        };
        let actors = Vec::from_iter((0..CLIENTS).map(|number| seed * CLIENTS + number).map(play));
        for _ in 0..DISTURBANCES {
            thread::sleep(Duration::from_millis(random.u64(30..120)));
            if may_evict {
                fleet.squeeze();
            }
            print!(" {},", fleet.disturb(stage, &mut random));
        }
        drop(curtain);
        Vec::from_iter(actors.into_iter().flat_map(|actor| actor.join().unwrap()))
    });
    thread::sleep(2 * LONGEST_LIFETIME);
    let mut witness = Actor::new(&stage, seed);
    witness.read_everything();
    calls.extend(witness.calls);
    println!(" {} calls", calls.len());

    let mut by_key = BTreeMap::<_, Vec<_>>::new();
    calls.into_iter().for_each(|(key, call)| by_key.entry(key).or_default().push(call));
    for (key, calls) in by_key {
        assert!(calls.len() > 1, "seed {seed}: {key} was hardly used");
        if let Err(finding) = linearize::check(&calls, may_evict) {
            panic!("seed {seed}: {key} is not linearizable: {finding}");
        }
    }
    fleet.assert_all_agree();
}

#[test]
fn no_history_loses_a_write_or_sets_a_copy_apart() {
    run("shm", false);
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_no_history_sets_valkey_apart_as_a_replica() {
    run("tcp", true);
}
