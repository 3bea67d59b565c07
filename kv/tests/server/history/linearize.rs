//! Whether what clients saw of one key could have happened one step at a time.
//!
//! It goes through the calls and replies in the order of time, and keeps every state that the key may
//! be in, each with the calls under way that have taken effect. A reply rules out those states in
//! which its call cannot have.

use std::collections::{BTreeSet, HashSet};
use std::time::{Duration, SystemTime};

use super::model::{State, Step};

/// A moment on both clocks: the count puts moments in order, and the time is what deadlines go by.
#[derive(Clone, Copy, Debug)]
pub(super) struct Moment {
    pub(super) count: u64,
    pub(super) millis: u64,
}

pub(super) fn unix_millis() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or(Duration::ZERO).as_millis() as u64
}

#[derive(Clone, Debug)]
pub(super) struct Call {
    pub(super) step: Step,
    pub(super) sent: Moment,
    pub(super) ended: Moment,
    /// If not, it may never have run.
    pub(super) is_answered: bool,
}

/// Fails with the first call whose reply nothing explains, after some that came before it.
pub(super) fn check(calls: &[Call], may_evict: bool) -> Result<(), String> {
    let moments =
        |(number, call): (usize, &Call)| [(call.sent.count, number), (call.ended.count, number)];
    let mut events = Vec::from_iter(calls.iter().enumerate().flat_map(moments));
    events.sort_unstable();
    let mut under_way = BTreeSet::new();
    let mut worlds = HashSet::from([(State::default(), BTreeSet::new())]);
    for (_, number) in events {
        if under_way.insert(number) {
            continue;
        }
        let (mut open, mut next) = (Vec::from_iter(worlds.iter().cloned()), HashSet::new());
        while let Some((state, mut done)) = open.pop() {
            if done.remove(&number) {
                next.insert((state, done));
                continue;
            }
            for &other in under_way.difference(&done) {
                let Call { step, sent, ended, .. } = &calls[other];
                let found = state.as_found((sent.millis, ended.millis), may_evict);
                let after = found.into_iter().filter_map(|state| state.after(step));
                let after = after.map(|state| (state, &done | &BTreeSet::from([other])));
                open.extend(after.filter(|world| worlds.insert(world.clone())));
            }
            if !calls[number].is_answered {
                next.insert((state, done));
            }
        }
        if next.is_empty() {
            let end = calls[number].ended.count;
            let mut before = Vec::from_iter(calls.iter().filter(|it| it.sent.count < end));
            before.sort_by_key(|it| it.ended.count);
            let recent = before[before.len().saturating_sub(20)..].iter();
            let recent = String::from_iter(recent.map(|it| format!("\n{it:?}")));
            return Err(format!("nothing explains {:?}, among{recent}", calls[number]));
        }
        under_way.remove(&number);
        worlds = next;
    }
    Ok(())
}

#[test]
fn it_tells_possible_histories_from_impossible_ones() {
    use Step::{Get, Incr, Pop, Push, Set};
    let holds = |steps: &[(u64, u64, Step)]| {
        let at = |count| Moment { count, millis: count };
        let call = |(sent, ended, step): &(u64, u64, Step)| {
            let is_answered = !matches!(step, Incr(None));
            Call { step: step.clone(), sent: at(*sent), ended: at(*ended), is_answered }
        };
        check(&Vec::from_iter(steps.iter().map(call)), false).is_ok()
    };
    let seen = |value| Get(Some(value));
    assert!(holds(&[(1, 4, Incr(Some(2))), (2, 3, Incr(Some(1))), (5, 6, seen(Some(2)))]));
    assert!(!holds(&[(1, 2, Incr(Some(2))), (3, 4, Incr(Some(1)))]));
    assert!(!holds(&[(1, 2, Incr(Some(1))), (3, 4, seen(None))]));
    assert!([None, Some(1)].map(|it| holds(&[(1, 2, Incr(None)), (3, 4, seen(it))])) == [true; 2]);
    assert!(!holds(&[(1, 9, Set(7, None)), (2, 3, seen(Some(7))), (4, 5, seen(None))]));
    let brief = |at, value| holds(&[(1, 2, Set(7, Some(10))), (at, at + 1, seen(value))]);
    assert!(brief(5, Some(7)) && !brief(5, None) && brief(11, None) && !brief(11, Some(7)));
    let pop = |sent| (sent, sent + 1, Pop(Some(Some(7))));
    assert!(holds(&[(1, 2, Push(7, Some(1))), pop(3)]));
    assert!(!holds(&[(1, 2, Push(7, Some(1))), pop(3), pop(5)]));
}
