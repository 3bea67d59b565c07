//! `MIGRATE`. It keeps the gate closed until the other server has answered, so that no write can fall
//! between a key's being sent and its being deleted.

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use rdma_kv_rdb::payload;
use rdma_kv_store::{Db, Key};

use crate::buffer::Reply;
use crate::command::Flag::{Dangerous, Write};
use crate::command::args::{Keyword, integer, integer_in};
use crate::command::keys::{Options, READ_DELETE, Takes};
use crate::command::{Args, Command, Error, Family, Keys, Result, Run, Unit};
use crate::config::Primary;
use crate::shared::{Commands, Parcel};

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "generic", category: Some("keyspace"), commands: &[
    Command::new("migrate", -6, &[Write, Dangerous], Run::Exclusive(KEYS, migrate))
        .summary("Moves or copies keys to another server over TCP, while no other command runs."),
]};

const KEYS: Keys = Keys::one(READ_DELETE).from(3).with(&Options {
    first: 6,
    keywords: &[
        ("AUTH", Takes::Operands(1)),
        ("AUTH2", Takes::Operands(2)),
        ("KEYS", Takes::Rest(READ_DELETE)),
    ],
});

/// No further key is added to a parcel that has this many, or this many bytes.
const PARCEL_KEYS: usize = 256;
const PARCEL_BYTES: usize = 16 << 20;

struct Order<'a> {
    port: u16,
    database: i64,
    patience: Duration,
    copies: bool,
    replaces: bool,
    /// What makes a key there. In a cluster, that node does not own the slot yet.
    command: &'static [u8],
    /// The arguments of `AUTH`, if any.
    login: Vec<&'a [u8]>,
    /// Those that have yet to be sent, each once.
    keys: VecDeque<Key<'a>>,
}

impl<'a> Order<'a> {
    fn parse(args: Args<'a>, is_clustered: bool) -> Result<Self> {
        let (mut copies, mut replaces, mut login) = (false, false, Vec::new());
        let (mut names, mut words) = (vec![args.at(3)], args.rest(6));
        while let Some(word) = words.next() {
            match (Keyword::new(word).get(), words.len()) {
                (b"copy", _) => copies = true,
                (b"replace", _) => replaces = true,
                (b"auth", 1..) => login = words.by_ref().take(1).collect(),
                (b"auth2", 2..) => login = words.by_ref().take(2).collect(),
                (b"keys", _) if args[3].is_empty() => names = words.by_ref().collect(),
                (b"keys", _) => {
                    return Err(Error::Fixed(
                        "ERR When using MIGRATE KEYS option, the key argument must be set to the \
                         empty string",
                    ));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        let millis = u64::try_from(integer(&args[5])?).ok().filter(|&millis| millis > 0);
        let mut seen = HashSet::new();
        Ok(Self {
            patience: Duration::from_millis(millis.unwrap_or(1000)),
            database: integer(&args[4])?,
            port: integer_in(&args[2], 0..=u16::MAX.into())? as u16,
            keys: names.into_iter().filter(|&name| seen.insert(name)).map(Key::new).collect(),
            command: if is_clustered { b"RESTORE-ASKING" } else { b"RESTORE" },
            copies,
            replaces,
            login,
        })
    }

    fn greeting(&self) -> Commands {
        let mut commands = Commands::default();
        if !self.login.is_empty() {
            commands.push(&[&[&b"AUTH"[..]], &self.login[..]].concat());
        }
        commands.push(&[b"SELECT", self.database.to_string().as_bytes()]);
        commands
    }

    /// Adds the command that makes `key` there, and returns whether it exists here.
    fn pack(&self, db: &mut Db<'_>, key: Key<'_>, commands: &mut Commands) -> bool {
        let now = db.now();
        let Some(entry) = db.read(key) else { return false };
        let ttl = entry.deadline().map_or(0, |deadline| (deadline.0 - now.0).max(1)).to_string();
        let words = [self.command, key.bytes, ttl.as_bytes(), &payload::encode(entry), b"REPLACE"];
        commands.push(&words[..4 + usize::from(self.replaces)]);
        true
    }
}

fn migrate<'a>(
    unit: &'a mut Unit<'_>,
    args: Args<'a>,
    reply: &'a mut Reply,
) -> LocalBoxFuture<'a, Result> {
    async move {
        let (mut order, mut outcome) =
            (Order::parse(args, unit.session.rules.routes.is_some())?, "NOKEY");
        let host = Primary::host(&String::from_utf8_lossy(&args[1]));
        let host = host.map_err(|reason| Error::text(format!("ERR {reason}")))?;
        loop {
            let (mut commands, mut sent) = (Commands::default(), Vec::new());
            while commands.count < PARCEL_KEYS
                && commands.bytes.len() < PARCEL_BYTES
                && let Some(key) = order.keys.pop_front()
            {
                sent.extend(
                    unit.on_key(key, |db| order.pack(db, key, &mut commands))?.then_some(key),
                );
            }
            if sent.is_empty() {
                reply.simple(outcome);
                return Ok(());
            }
            let (host, greeting) = (host.clone(), order.greeting());
            let parcel =
                Parcel { host, port: order.port, patience: order.patience, greeting, commands };
            let receipt = unit.session.server.courier.send(parcel).await;
            for (&key, _) in sent.iter().zip(receipt.accepted).filter(|it| it.1 && !order.copies) {
                unit.on_key(key, |db| {
                    db.delete(key);
                    db.record(&[b"DEL", key.bytes]);
                })?;
            }
            outcome = receipt.failure.map_or(Ok("OK"), |failure| Err(Error::text(failure)))?;
        }
    }
    .boxed_local()
}
