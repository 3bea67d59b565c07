//! The arguments of commands that end in `FIELDS count field ...`.

use rdma_kv_store::{Db, Expiry, Timestamp};

use crate::command::args::{Keyword, integer};
use crate::command::families::expire::TimeFormat;
use crate::command::{Args, Error, Result};

pub(in crate::command::families) const FIELD_COUNT: Error =
    Error::Fixed("ERR numfields should be greater than 0 and match the provided number of fields");

/// The fields of a command that has no options. It gives `miscounted` if their count is wrong.
pub(in crate::command::families) fn field_list(
    args: Args<'_>,
    miscounted: Error,
) -> Result<impl ExactSizeIterator<Item = &[u8]>> {
    if !is_marker(&args[2]) {
        return Err(Error::SYNTAX);
    }
    let fields = args.rest(4);
    if integer(&args[3])? == fields.len() as i64 { Ok(fields) } else { Err(miscounted) }
}

/// Whether an argument is the word that ends the options.
pub(super) fn is_marker(arg: &[u8]) -> bool {
    arg.eq_ignore_ascii_case(b"fields")
}

/// A request that has options before its fields.
#[derive(Clone, Copy)]
pub(super) struct Clauses<'a> {
    args: Args<'a>,
    first_option: usize,
    /// The position of `FIELDS`.
    marker: usize,
}

impl<'a> Clauses<'a> {
    pub(super) fn find(args: Args<'a>, first_option: usize) -> Result<Self> {
        let marker = (first_option..args.len() - 1).find(|&at| is_marker(&args[at]));
        Ok(Self { args, first_option, marker: marker.ok_or(FIELD_COUNT)? })
    }

    pub(super) fn options(self) -> impl Iterator<Item = &'a [u8]> {
        self.args.rest(self.first_option).take(self.marker - self.first_option)
    }

    /// What follows the count, which is `width` arguments for each field.
    pub(super) fn items(
        self,
        width: i64,
    ) -> Result<impl ExactSizeIterator<Item = &'a [u8]> + Clone> {
        let (count, items) =
            (integer(&self.args[self.marker + 1])?, self.args.rest(self.marker + 2));
        let is_right = count > 0 && count.checked_mul(width) == Some(items.len() as i64);
        if is_right { Ok(items) } else { Err(FIELD_COUNT) }
    }
}

/// Unlike a key, a field takes a time of zero from any command, and a negative one from none.
pub(super) fn deadline(format: TimeFormat, time: &[u8], db: &Db<'_>) -> Result<Timestamp> {
    match integer(time)? {
        time @ 0.. => format.deadline(time, db),
        _ => Err(Error::EXPIRE_TIME),
    }
}

/// Whose options to accept.
#[derive(Clone, Copy)]
pub(super) enum Dialect {
    Get,
    Set,
}

/// The options of `HGETEX` and `HSETEX`.
#[derive(Default)]
pub(super) struct Options<'a> {
    /// Whether the key has to exist, or has to be missing.
    pub(super) key_exists: Option<bool>,
    /// Likewise for each of the fields.
    pub(super) fields_exist: Option<bool>,
    lifetime: Option<Lifetime>,
    time: &'a [u8],
}

#[derive(Clone, Copy, PartialEq)]
enum Lifetime {
    Keep,
    Persist,
    Until(TimeFormat),
}

impl<'a> Options<'a> {
    pub(super) fn parse(
        mut args: impl Iterator<Item = &'a [u8]>,
        dialect: Dialect,
    ) -> Result<Self> {
        let mut it = Self::default();
        while let Some(arg) = args.next() {
            match (Keyword::new(arg).get(), dialect) {
                (b"nx", Dialect::Set) => choose(&mut it.key_exists, false)?,
                (b"xx", Dialect::Set) => choose(&mut it.key_exists, true)?,
                (b"fnx", Dialect::Set) => choose(&mut it.fields_exist, false)?,
                (b"fxx", Dialect::Set) => choose(&mut it.fields_exist, true)?,
                (b"keepttl", Dialect::Set) => choose(&mut it.lifetime, Lifetime::Keep)?,
                (b"persist", Dialect::Get) => choose(&mut it.lifetime, Lifetime::Persist)?,
                (b"ex", _) => it.live_until(TimeFormat::SECONDS, args.next())?,
                (b"px", _) => it.live_until(TimeFormat::MILLIS, args.next())?,
                (b"exat", _) => it.live_until(TimeFormat::UNIX_SECONDS, args.next())?,
                (b"pxat", _) => it.live_until(TimeFormat::UNIX_MILLIS, args.next())?,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(it)
    }

    fn live_until(&mut self, format: TimeFormat, time: Option<&'a [u8]>) -> Result {
        self.time = time.ok_or(Error::SYNTAX)?;
        choose(&mut self.lifetime, Lifetime::Until(format))
    }

    /// What they do to the deadlines of the fields, if they say.
    pub(super) fn expiry(&self, db: &Db<'_>) -> Result<Option<Expiry>> {
        let expiry = |lifetime| match lifetime {
            Lifetime::Keep => Ok(Expiry::Keep),
            Lifetime::Persist => Ok(Expiry::Never),
            Lifetime::Until(format) => deadline(format, self.time, db).map(Expiry::At),
        };
        self.lifetime.map(expiry).transpose()
    }
}

/// An option may be repeated, but not contradicted.
fn choose<T: Copy + PartialEq>(option: &mut Option<T>, choice: T) -> Result {
    if option.replace(choice).is_none_or(|old| old == choice) { Ok(()) } else { Err(Error::SYNTAX) }
}
