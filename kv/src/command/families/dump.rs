//! Values in the form in which they move between servers.

use rdma_kv_rdb::payload::{self, Refusal};
use rdma_kv_store::{Db, History, Timestamp};

use crate::buffer::Reply;
use crate::command::Flag::{Asking, Dangerous, DenyOom, ReadOnly, Write};
use crate::command::args::{Keyword, integer};
use crate::command::keys::{READ, REPLACE};
use crate::command::{Args, Command, Error, Family, Keys, Result, Run};

pub(super) static FAMILY: Family = Family {
    group: "generic",
    category: Some("keyspace"),
    commands: &[
        Command::new("dump", 2, &[ReadOnly], Run::Keys(Keys::one(READ), dump))
            .summary("Serialises a key's value, for RESTORE here or in Valkey."),
        Command::new(
            "restore",
            -4,
            &[Write, DenyOom, Dangerous],
            Run::Keys(Keys::one(REPLACE), restore),
        )
        .summary("Makes a key of what DUMP gave, here or in Valkey."),
        Command::new(
            "restore-asking",
            -4,
            &[Write, DenyOom, Asking, Dangerous],
            Run::Keys(Keys::one(REPLACE), restore),
        )
        .summary("For MIGRATE in a cluster: RESTORE, into a slot that is arriving."),
    ],
};

fn dump(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let payload = db.read(args.key()).map(payload::encode);
    reply.check_room_for(payload.as_ref().map_or(0, Vec::len))?;
    reply.optional(payload.as_deref());
    Ok(())
}

fn restore(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (key, options) = (args.key(), Options::parse(args)?);
    if !options.replace && db.get(key).is_some() {
        return Err(Error::Fixed("BUSYKEY Target key name already exists."));
    }
    let deadline = match integer(&args[2])? {
        ..0 => return Err(Error::Fixed("ERR Invalid TTL value, must be >= 0")),
        0 => None,
        at if options.absolute => Some(Timestamp(at)),
        millis => Some(Timestamp(db.now().0.saturating_add(millis))),
    };
    let entry = payload::decode(&args[3], key.bytes, deadline, &db.tuning.limits)?;
    // First, since replicas must hear that an expired key has gone before they hear of the new one.
    db.restore(key, entry, options.history);
    if let Some(deadline) = deadline.filter(|&at| !db.is_past(at)) {
        let mut digits = itoa::Buffer::new();
        let at = digits.format(deadline.0).as_bytes();
        db.record(&[b"RESTORE", key.bytes, at, &args[3], b"REPLACE", b"ABSTTL"]);
    }
    reply.ok();
    Ok(())
}

#[derive(Default)]
struct Options {
    replace: bool,
    absolute: bool,
    history: Option<History>,
}

impl Options {
    fn parse(args: Args<'_>) -> Result<Self> {
        let (mut it, mut rest) = (Self::default(), args.rest(4));
        while let Some(option) = rest.next() {
            let mut number = || integer(rest.next().ok_or(Error::SYNTAX)?);
            match (Keyword::new(option).get(), it.history) {
                (b"replace", _) => it.replace = true,
                (b"absttl", _) => it.absolute = true,
                (b"idletime", None | Some(History::Idle(_))) => {
                    let invalid = Error::Fixed("ERR Invalid IDLETIME value, must be >= 0");
                    let seconds = u64::try_from(number()?).map_err(|_| invalid)?;
                    it.history = Some(History::Idle(seconds.try_into().unwrap_or(u32::MAX)));
                }
                (b"freq", None | Some(History::Frequency(_))) => {
                    let invalid = Error::Fixed("ERR Invalid FREQ value, must be >= 0 and <= 255");
                    let count = number()?.try_into().map_err(|_| invalid)?;
                    it.history = Some(History::Frequency(count));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(it)
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Trailer => Self::Fixed("ERR DUMP payload version or checksum are wrong"),
            Refusal::Damaged => Self::Fixed("ERR Bad data format"),
            Refusal::Unsupported(feature) => {
                Self::text(format!("ERR Bad data format: this server does not support {feature}"))
            }
        }
    }
}
