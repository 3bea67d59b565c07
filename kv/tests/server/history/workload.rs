//! What the clients send, and what they make of the replies.
//!
//! Some keys are *modelled*: each reply about them is kept, to be checked. The others only have to
//! end up the same everywhere, so they can take any command.

use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::linearize::{Call, Moment, unix_millis};
use super::model::Step;
use crate::client::Client;
use crate::process::loopback;

/// No key with a short lifetime lives longer.
pub(super) const LONGEST_LIFETIME: Duration = Duration::from_millis(60);

/// Counters are never overwritten, so they show any lost write. Registers come and go.
const COUNTERS: [&str; 3] = ["count0", "count1", "count2"];
const REGISTERS: [&str; 4] = ["value0", "value1", "value2", "value3"];
const QUEUES: [&str; 2] = ["queue0", "queue1"];

/// These two only ever change together.
pub(super) const TWINS: [&str; 2] = ["twin0", "twin1"];

/// `$` is a digit, and `#` a number that never comes again. Results pile up in `all$`, so that a
/// difference stays until it is looked for.
const UNMODELLED: &[&[&str]] = &[
    &["MULTI", "SADD brief$$ #", "EXEC"],
    &[
        "SET token #",
        "EVAL \"redis.call('restore', 'weight$', 9000000, redis.call('dump', 'token'), 'replace')\" 0",
    ],
    &[
        "EVAL \"redis.call('sadd', KEYS[1], ARGV[1]) redis.call('pexpire', KEYS[1], '3$')\" 1 brief$ #",
    ],
    &["SUNIONSTORE union brief$ brief$ brief$ brief$", "SUNIONSTORE all all union"],
    &["SUNIONSTORE all all brief$ brief$ brief$"],
    &["RPUSH list$ # $", "BLMOVE list$ list$ LEFT RIGHT 0.002"],
    &["SORT list$ BY weight* ALPHA LIMIT 1 5 STORE list$", "SET weight$ $ PX 4$"],
    &["ZINCRBY zset$ 0.$ m$", "BZPOPMIN zset$ 0.002"],
    &["ZUNIONSTORE zset$ 3 zset$ zset$ brief$ WEIGHTS 0.$ 0.$ 0.$"],
    &["SPOP brief$$", "HINCRBYFLOAT hash$ f$ 1.$"],
    &["COPY hash$ hash$ DB 1 REPLACE", "RENAME hash$ hash$", "MOVE list$ 1"],
    &["SETRANGE large$ 7$000 #", "PEXPIREAT large$ 55000000000000", "PUBLISH news #"],
    &["XGROUP CREATE log$ g 0 MKSTREAM", "XADD log$ MAXLEN ~ 5$ * f #", "XADD log$ * g #"],
    &["XREADGROUP GROUP g c$ COUNT 2 BLOCK 2 STREAMS log$ >", "XTRIM log$ MAXLEN 2$"],
    &["XAUTOCLAIM log$ g c$ $ 0 COUNT 3", "XGROUP DELCONSUMER log$ g c$"],
    &[
        "HSETEX fields$ PX 4$ FIELDS 1 f$ #",
        "HINCRBY fields$ f$ 1",
        "HEXPIRE fields$ 900$ NX FIELDS 1 f$",
    ],
    &["HGETEX fields$ PERSIST FIELDS 1 f$", "HSETNX fields$ f$ #", "COPY fields$ fields$ REPLACE"],
    &["PFADD seen$ #", "PFMERGE seen$ seen$ seen$", "PFCOUNT seen$"],
    &[
        "GEOADD map$ 1$.$ 4$.$ m$$",
        "GEOSEARCHSTORE near$ map$ FROMLONLAT 15 45 BYRADIUS 30$ km COUNT 5",
    ],
    &[
        "FUNCTION LOAD REPLACE \"\\x23!lua name=l$\\nredis.register_function('f$', function() return redis.call('incrby', 'called', #) end)\"",
        "FCALL f$ 0",
    ],
    &["CLIENT TRACKING ON", "MGET count0 value$ brief$"],
];

/// What all clients have in common.
#[derive(Default)]
pub(super) struct Stage {
    /// The primary's port. It is changed just before `reign` is.
    pub(super) port: AtomicU16,
    /// Goes up when a replacement of the primary begins, and again when it has ended.
    pub(super) reign: AtomicU64,
    pub(super) is_over: AtomicBool,
    count: AtomicU64,
}

impl Stage {
    fn now(&self) -> Moment {
        Moment { count: self.count.fetch_add(1, SeqCst), millis: unix_millis() }
    }
}

/// A command on one modelled key.
struct Order {
    key: &'static str,
    words: String,
    step: Step,
}

impl Order {
    fn get(key: &'static str) -> Self {
        Self { key, words: format!("GET {key}"), step: Step::Get(None) }
    }

    fn incr(key: &'static str) -> Self {
        Self { key, words: format!("INCR {key}"), step: Step::Incr(None) }
    }

    fn pop(key: &'static str) -> Self {
        Self { key, words: format!("LPOP {key}"), step: Step::Pop(None) }
    }

    fn in_lua(&self) -> String {
        format!("redis.call('{}')", self.words.replace(' ', "', '"))
    }

    fn answered(self, reply: Option<i64>) -> (&'static str, Step) {
        let step = match self.step {
            Step::Get(_) => Step::Get(Some(reply)),
            Step::Incr(_) => Step::Incr(Some(reply.expect("INCR gives a number"))),
            Step::Del(_) => Step::Del(Some(reply == Some(1))),
            Step::Push(value, _) => Step::Push(value, Some(reply.expect("RPUSH gives a number"))),
            Step::Pop(_) => Step::Pop(Some(reply)),
            set @ Step::Set(..) => set,
        };
        (self.key, step)
    }
}

/// The values in a reply, with `None` for what is no number.
fn numbers(reply: &str) -> Vec<Option<i64>> {
    let is_header = |word: &&str| word.starts_with(['*', '$']) && !word.ends_with("-1");
    let words = reply.split(' ').filter(|word| !is_header(word));
    words.map(|word| word.trim_start_matches(':').parse().ok()).collect()
}

/// Why there is no result.
enum Failure {
    Refused,
    Unanswered,
}

pub(super) struct Actor<'a> {
    stage: &'a Stage,
    random: Rng,
    link: Option<(u64, Client)>,
    pub(super) calls: Vec<(&'static str, Call)>,
}

impl<'a> Actor<'a> {
    pub(super) fn new(stage: &'a Stage, seed: u64) -> Self {
        Self { stage, random: Rng::with_seed(seed), link: None, calls: Vec::new() }
    }

    pub(super) fn act(&mut self) {
        match self.random.u8(..20) {
            0..6 => self.roam(),
            6..11 => {
                let order = self.orders(1);
                self.perform(&[order[0].words.clone()], order);
            }
            11..14 => {
                let orders = self.orders(3);
                let queued = orders.iter().map(|order| order.words.clone());
                let lines = ["MULTI".into()].into_iter().chain(queued).chain(["EXEC".into()]);
                self.perform(&Vec::from_iter(lines), orders);
            }
            14..18 => {
                let (orders, spins) =
                    (self.orders(3), self.random.choice([0, 0, 200_000]).unwrap());
                let calls = Vec::from_iter(orders.iter().map(Order::in_lua)).join(", ");
                self.perform(
                    &[format!("EVAL \"for i=1,{spins} do end return {{{calls}}}\" 0")],
                    orders,
                );
            }
            18 => {
                let key = self.random.choice(QUEUES).unwrap();
                self.perform(&[format!("BLPOP {key} 0.01")], vec![Order::pop(key)]);
            }
            _ => self.perform(
                &[format!("MGET {} {}", TWINS[0], TWINS[1])],
                TWINS.map(Order::get).into(),
            ),
        }
    }

    /// Reads every modelled key, so that the last writes have to be there too.
    pub(super) fn read_everything(&mut self) {
        for key in COUNTERS.into_iter().chain(REGISTERS).chain(TWINS) {
            self.perform(&[format!("GET {key}")], vec![Order::get(key)]);
        }
        for key in QUEUES {
            self.perform(&[format!("LPOP {key}")], vec![Order::pop(key)]);
            while !matches!(self.calls.last().unwrap().1.step, Step::Pop(Some(None))) {
                self.perform(&[format!("LPOP {key}")], vec![Order::pop(key)]);
            }
        }
    }

    /// Commands on different keys.
    fn orders(&mut self, most: usize) -> Vec<Order> {
        if most > 1 && self.random.u8(..5) == 0 {
            return TWINS.map(Order::incr).into();
        }
        let mut orders = Vec::from_iter((0..most).map(|_| self.order()));
        orders.sort_by_key(|order| order.key);
        orders.dedup_by_key(|order| order.key);
        orders
    }

    fn order(&mut self) -> Order {
        let random = &mut self.random;
        let [counter, register, queue] =
            [&COUNTERS[..], &REGISTERS, &QUEUES].map(|keys| *random.choice(keys).unwrap());
        let value = self.stage.now().count.cast_signed() * 1000;
        let deadline = unix_millis() + random.u64(1..LONGEST_LIFETIME.as_millis() as u64);
        let (key, words, step) = match random.u8(..15) {
            0..3 => return Order::incr(counter),
            3 => return Order::get(counter),
            4..7 => return Order::get(register),
            7 => return Order::incr(register),
            8 | 9 => return Order::pop(queue),
            10 => (register, format!("SET {register} {value}"), Step::Set(value, None)),
            11 | 12 => {
                let words = format!("SET {register} {value} PXAT {deadline}");
                (register, words, Step::Set(value, Some(deadline)))
            }
            13 => (register, format!("DEL {register}"), Step::Del(None)),
            _ => (queue, format!("RPUSH {queue} {value}"), Step::Push(value, None)),
        };
        Order { key, words, step }
    }

    fn roam(&mut self) {
        let (shapes, unique) = (self.random.choice(UNMODELLED).unwrap(), self.stage.now().count);
        let mut fill = |it| if it == '$' { self.random.digit(10) } else { it };
        let line = |shape: &&str| {
            String::from_iter(shape.chars().map(&mut fill)).replace('#', &unique.to_string())
        };
        let lines = Vec::from_iter(shapes.iter().map(line));
        let _ = self.send(&lines);
    }

    /// Sends `lines`, whose last reply has one value for each of `orders`, and notes what came of it.
    fn perform(&mut self, lines: &[String], orders: Vec<Order>) {
        let (sent, reign) = (self.stage.now(), self.stage.reign.load(SeqCst));
        let (reply, ended) = (self.send(lines), self.stage.now());
        let steps: Vec<_> = match &reply {
            Ok(reply) if reply.starts_with('-') => {
                let refusals = ["-READONLY", "-UNBLOCKED", "-EXECABORT", "-OOM"];
                return assert!(
                    refusals.iter().any(|it| reply.starts_with(it)),
                    "{lines:?}: {reply}"
                );
            }
            Err(Failure::Refused) => return,
            Err(Failure::Unanswered) => orders.into_iter().map(|it| (it.key, it.step)).collect(),
            Ok(reply) => {
                // `BLPOP` names its key first.
                let values = numbers(reply);
                let values = &values[values.len() - orders.len()..];
                assert!(
                    orders.len() == 1 || orders[0].key != TWINS[0] || values[0] == values[1],
                    "a torn pair: {reply}"
                );
                orders
                    .into_iter()
                    .zip(values)
                    .map(|(order, value)| order.answered(*value))
                    .collect()
            }
        };
        // A primary that has been replaced still answers reads, from data that may be behind.
        let may_be_stale = reign % 2 == 1 || self.stage.reign.load(SeqCst) != reign;
        if !(may_be_stale && steps.iter().all(|(_, step)| step.is_read())) {
            let call = |(key, step)| (key, Call { step, sent, ended, is_answered: reply.is_ok() });
            self.calls.extend(steps.into_iter().map(call));
        }
    }

    /// Returns the last reply.
    fn send(&mut self, lines: &[String]) -> Result<String, Failure> {
        let (reign, port) = (self.stage.reign.load(SeqCst), self.stage.port.load(SeqCst));
        // Clients find out late that the primary is another, so the old one gets their writes.
        if reign % 2 == 0 && self.link.as_ref().is_none_or(|link| link.0 != reign) {
            self.link = Client::tcp(loopback(port)).ok().map(|client| (reign, client));
        }
        let Some((_, client)) = &mut self.link else {
            thread::sleep(Duration::from_millis(5));
            return Err(Failure::Refused);
        };
        let reply = lines.iter().try_fold(String::new(), |_, line| client.try_call(line));
        self.link.take_if(|_| reply.is_none());
        reply.ok_or(Failure::Unanswered)
    }
}
