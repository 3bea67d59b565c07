//! The options that `SET`, `GETEX`, `MSETEX` and `SETFROMV` have in common.

use rdma_kv_store::{Db, Entry, Expiry};

use super::expire::TimeFormat;
use crate::command::args::{Keyword, integer};
use crate::command::{Error, Result};

/// Whose options to accept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Dialect {
    Set,
    GetEx,
    MSetEx,
    SetFrom,
}

#[derive(Default)]
pub(super) struct SetOptions<'a> {
    pub(super) condition: Option<Condition<'a>>,
    /// Reply with the old value.
    pub(super) get: bool,
    lifetime: Option<Lifetime<'a>>,
}

/// What must be true of a key for it to be written.
#[derive(Clone, Copy)]
pub(super) enum Condition<'a> {
    Absent,
    Present,
    Equal(&'a [u8]),
}

#[derive(Clone, Copy)]
enum Lifetime<'a> {
    Keep,
    Persist,
    Until(TimeFormat, &'a [u8]),
}

impl<'a> SetOptions<'a> {
    /// An option may be repeated, but not contradicted.
    #[inline]
    pub(super) fn parse(
        mut args: impl Iterator<Item = &'a [u8]>,
        dialect: Dialect,
    ) -> Result<Self> {
        use Condition::*;
        use Dialect::*;
        use Lifetime::*;

        let mut options = Self::default();
        while let Some(arg) = args.next() {
            let mut operand = || args.next().ok_or(Error::SYNTAX);
            match (Keyword::new(arg).get(), dialect) {
                (b"get", Set) => options.get = true,
                (b"nx", Set | MSetEx | SetFrom) => options.require(Absent)?,
                (b"xx", Set | MSetEx) => options.require(Present)?,
                (b"ifeq", Set) => options.require(Equal(operand()?))?,
                (b"keepttl", Set | MSetEx) => options.live(Keep)?,
                (b"persist", GetEx) => options.live(Persist)?,
                (b"ex", _) => options.live(Until(TimeFormat::SECONDS, operand()?))?,
                (b"px", _) => options.live(Until(TimeFormat::MILLIS, operand()?))?,
                (b"exat", _) => options.live(Until(TimeFormat::UNIX_SECONDS, operand()?))?,
                (b"pxat", _) => options.live(Until(TimeFormat::UNIX_MILLIS, operand()?))?,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    fn require(&mut self, condition: Condition<'a>) -> Result {
        use Condition::{Absent, Present};
        match (self.condition.replace(condition), condition) {
            (None, _) | (Some(Absent), Absent) | (Some(Present), Present) => Ok(()),
            _ => Err(Error::SYNTAX),
        }
    }

    fn live(&mut self, lifetime: Lifetime<'a>) -> Result {
        use Lifetime::{Keep, Persist, Until};
        match (self.lifetime.replace(lifetime), lifetime) {
            (None, _) | (Some(Keep), Keep) | (Some(Persist), Persist) => Ok(()),
            (Some(Until(old, _)), Until(new, _)) if old == new => Ok(()),
            _ => Err(Error::SYNTAX),
        }
    }

    /// What the options do to the key's deadline, if they say.
    #[inline]
    pub(super) fn expiry(&self, db: &Db<'_>) -> Result<Option<Expiry>> {
        let expiry = |lifetime| match lifetime {
            Lifetime::Keep => Ok(Expiry::Keep),
            Lifetime::Persist => Ok(Expiry::Never),
            Lifetime::Until(format, time) => positive_expiry(format, time, db),
        };
        self.lifetime.map(expiry).transpose()
    }
}

impl Condition<'_> {
    pub(super) fn holds(self, entry: Option<&Entry>) -> Result<bool> {
        Ok(match self {
            Self::Absent => entry.is_none(),
            Self::Present => entry.is_some(),
            Self::Equal(value) => {
                entry.map(Entry::text).transpose()?.is_some_and(|text| text.bytes == value)
            }
        })
    }
}

/// Unlike `EXPIRE`, the commands that write a value take no time of zero or less.
pub(super) fn positive_expiry(format: TimeFormat, time: &[u8], db: &Db<'_>) -> Result<Expiry> {
    match integer(time)? {
        time @ 1.. => format.deadline(time, db).map(Expiry::At),
        _ => Err(Error::EXPIRE_TIME),
    }
}
