//! The requests of each test. Keys and commands are those of `valkey-benchmark`, so that either tool
//! can read what the other has written.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use bytes::{Bytes, BytesMut};
use memchr::memmem;
use rdma_kv_protocol::resp::encode_command;

use crate::Result;
use crate::cluster::TAG;

const PLACEHOLDER: &[u8; 12] = b"__rand_int__";

const KEY: &[u8] = b"key:__rand_int__";

/// The most bytes in one pipeline, of which each client holds a copy.
const MAX_PIPELINE: usize = 1 << 30;

/// The names for `-t`, the title, and the command. `VALUE` stands for a value and `SCORE` for a score.
const TESTS: &[(&[&str], &str, &str)] = &[
    (&["ping", "ping_inline"], "PING_INLINE", ""),
    (&["ping", "ping_mbulk"], "PING_MBULK", "PING"),
    (&["set"], "SET", "SET key:__rand_int__ VALUE"),
    (&["get"], "GET", "GET key:__rand_int__"),
    (&["incr"], "INCR", "INCR counter:__rand_int__"),
    (&["lpush"], "LPUSH", "LPUSH mylist VALUE"),
    (&["rpush"], "RPUSH", "RPUSH mylist VALUE"),
    (&["lpop"], "LPOP", "LPOP mylist"),
    (&["rpop"], "RPOP", "RPOP mylist"),
    (&["sadd"], "SADD", "SADD myset element:__rand_int__"),
    (&["hset"], "HSET", "HSET myhash element:__rand_int__ VALUE"),
    (&["spop"], "SPOP", "SPOP myset"),
    (&["zadd"], "ZADD", "ZADD myzset SCORE element:__rand_int__"),
    (&["zpopmin"], "ZPOPMIN", "ZPOPMIN myzset"),
    (
        &["lrange", "lrange_100", "lrange_300", "lrange_500", "lrange_600"],
        "LPUSH (needed to benchmark LRANGE)",
        "LPUSH mylist VALUE",
    ),
    (&["lrange", "lrange_100"], "LRANGE_100 (first 100 elements)", "LRANGE mylist 0 99"),
    (&["lrange", "lrange_300"], "LRANGE_300 (first 300 elements)", "LRANGE mylist 0 299"),
    (&["lrange", "lrange_500"], "LRANGE_500 (first 500 elements)", "LRANGE mylist 0 499"),
    (&["lrange", "lrange_600"], "LRANGE_600 (first 600 elements)", "LRANGE mylist 0 599"),
    (&["mset"], "MSET (10 keys)", "MSET key:__rand_int__ VALUE"),
    (&["mget"], "MGET (10 keys)", "MGET key:__rand_int__"),
];

#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) value_len: usize,
    pub(crate) pipeline: usize,
    pub(crate) keyspace: Option<u64>,
    /// Whether the keys of the tests have a [`TAG`].
    pub(crate) is_tagged: bool,
}

impl Shape {
    /// `word` with a tag after its first part, if it is a key that needs one.
    fn tagged(self, word: &[u8]) -> Vec<u8> {
        let (first, rest) = word.split_at(memchr::memchr(b':', word).unwrap_or(word.len()));
        match self.is_tagged && (matches!(first, b"key" | b"counter") || first.starts_with(b"my")) {
            true => [first, b":", TAG, rest].concat(),
            false => word.to_vec(),
        }
    }
}

/// A test that uses direct transfer.
#[derive(Clone, Copy)]
pub(crate) enum Transfer {
    Set,
    Get,
}

pub(crate) struct Workload {
    pub(crate) title: String,
    pub(crate) shape: Shape,
    /// With one, a request is only its key.
    pub(crate) transfer: Option<Transfer>,
    request: Vec<u8>,
    /// Where the placeholders are in `request`.
    holes: Vec<usize>,
}

impl Workload {
    /// The named tests, or all of them.
    pub(crate) fn tests(names: &[String], shape: Shape) -> Result<Vec<Self>> {
        let is_among =
            |name: &String, all: &[&str]| all.iter().any(|it| it.eq_ignore_ascii_case(name));
        if let Some(name) =
            names.iter().find(|name| !TESTS.iter().any(|test| is_among(name, test.0)))
        {
            return Err(format!("there is no test {name:?} (--help lists them)").into());
        }
        let value: Vec<_> = (b'a'..=b'z').cycle().take(shape.value_len).collect();
        let word = |word: &'static str| match word {
            "VALUE" => value.clone(),
            "SCORE" if shape.keyspace.is_some() => PLACEHOLDER.to_vec(),
            "SCORE" => b"0".to_vec(),
            word => shape.tagged(word.as_bytes()),
        };
        let chosen = TESTS
            .iter()
            .filter(|test| names.is_empty() || names.iter().any(|name| is_among(name, test.0)));
        let workload = |&(_, title, command): &(_, &str, &'static str)| {
            let words: Vec<_> = command.split_whitespace().map(word).collect();
            let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
            let request = match &words[..] {
                [] => b"PING\r\n".to_vec(),
                [name, args @ ..] if title.ends_with("(10 keys)") => {
                    encode([vec![*name], args.repeat(10)].concat())
                }
                _ => encode(words),
            };
            Self::new(title.into(), request, shape)
        };
        chosen.map(workload).collect()
    }

    /// The named tests among SET and GET, or both.
    pub(crate) fn transfers(names: &[String], shape: Shape) -> Result<Vec<Self>> {
        const BOTH: [(&str, Transfer); 2] = [("SET", Transfer::Set), ("GET", Transfer::Get)];
        let is_named =
            |title: &str| names.iter().filter(|it| it.eq_ignore_ascii_case(title)).count();
        if is_named("SET") + is_named("GET") < names.len() {
            return Err("--direct has only the tests set and get".into());
        }
        if shape.value_len * shape.pipeline > MAX_PIPELINE {
            return Err("a pipeline would be over 1 GiB: lower -d or -P".into());
        }
        let chosen = BOTH.into_iter().filter(|it| names.is_empty() || is_named(it.0) > 0);
        chosen
            .map(|(title, it)| {
                Ok(Self {
                    transfer: Some(it),
                    ..Self::new(title.into(), shape.tagged(KEY), shape)?
                })
            })
            .collect()
    }

    pub(crate) fn command(words: &[OsString], shape: Shape) -> Result<Self> {
        let title: Vec<_> =
            words.iter().map(|word| word.as_bytes().escape_ascii().to_string()).collect();
        Self::new(
            title.join(" "),
            encode(words.iter().map(|word| word.as_bytes()).collect()),
            shape,
        )
    }

    fn new(title: String, request: Vec<u8>, shape: Shape) -> Result<Self> {
        if request.len().saturating_mul(shape.pipeline) > MAX_PIPELINE {
            return Err(format!("a pipeline of {title} would be over 1 GiB: lower -d or -P").into());
        }
        Ok(Self {
            title,
            shape,
            transfer: None,
            holes: memmem::find_iter(&request, PLACEHOLDER).collect(),
            request,
        })
    }

    /// One client's source of requests. In a cluster, that client has a `tag`.
    pub(crate) fn generator(&self, tag: Option<[u8; TAG.len()]>) -> Generator<'_> {
        let mut request = self.request.clone();
        if let Some(tag) = tag {
            for at in memmem::find_iter(&self.request, TAG) {
                request[at..][..TAG.len()].copy_from_slice(&tag);
            }
        }
        Generator {
            workload: self,
            bytes: request.repeat(self.shape.pipeline).into(),
            random: fastrand::Rng::new(),
        }
    }
}

fn encode(words: Vec<&[u8]>) -> Vec<u8> {
    let mut request = Vec::new();
    encode_command(&mut request, words);
    request
}

pub(crate) struct Generator<'a> {
    workload: &'a Workload,
    bytes: Bytes,
    random: fastrand::Rng,
}

impl Generator<'_> {
    /// `count` requests, which is at most a pipeline.
    pub(crate) fn next(&mut self, count: usize) -> Bytes {
        let Workload { request, holes, shape, .. } = self.workload;
        if let Some(keyspace) = shape.keyspace {
            // No copy, since the last ones have been sent.
            let mut bytes = BytesMut::from(std::mem::take(&mut self.bytes));
            for request in bytes.chunks_exact_mut(request.len()).take(count) {
                for &hole in holes {
                    // The leading 1 keeps the zeros.
                    let number = 10u64.pow(PLACEHOLDER.len() as u32) + self.random.u64(..keyspace);
                    let digits = &mut request[hole..hole + PLACEHOLDER.len()];
                    digits.copy_from_slice(&itoa::Buffer::new().format(number).as_bytes()[1..]);
                }
            }
            self.bytes = bytes.freeze();
        }
        self.bytes.slice(..count * request.len())
    }
}
