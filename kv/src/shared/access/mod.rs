//! What all cores share of access control, besides the users themselves, who are in the rules.

mod log;
mod renames;
mod uptake;
mod warrant;

pub(crate) use self::log::{AccessLog, Incident, Reason};
pub(crate) use self::renames::Renames;
pub(crate) use self::uptake::Uptake;
pub(crate) use self::warrant::Warrant;
