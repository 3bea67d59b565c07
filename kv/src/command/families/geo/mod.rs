//! Geospatial indexes: sorted sets in which a member's score is the number of its [cell](grid).
//!
//! Clients see distances and coordinates to their last digits, and the order in which cells are
//! searched. So the order of the arithmetic matters throughout.

mod area;
mod cover;
mod decimal;
mod grid;
mod members;
mod point;
mod query;
mod search;

use self::members::{geoadd, geodist, geohash, geopos};
use self::search::{georadius, georadiusbymember, geosearch};
use crate::command::Flag::{DenyOom, ReadOnly, Write};
use crate::command::keys::{Options, READ, REPLACE, Takes, UPDATE};
use crate::command::{Command, Family, Keys, Run};

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "geo", category: Some("geo"), commands: &[
    Command::new("geoadd", -5, &[Write, DenyOom], Run::Keys(Keys::one(UPDATE), geoadd))
        .summary("Adds members at positions or moves them, optionally on a condition."),
    Command::new("geopos", -2, &[ReadOnly], Run::Keys(Keys::one(READ), geopos))
        .summary("Reads the longitudes and latitudes of members."),
    Command::new("geohash", -2, &[ReadOnly], Run::Keys(Keys::one(READ), geohash))
        .summary("Reads the positions of members as geohash strings."),
    Command::new("geodist", -4, &[ReadOnly], Run::Keys(Keys::one(READ), geodist))
        .summary("Measures the distance between two members."),
    Command::new("geosearch", -7, &[ReadOnly], Run::Keys(Keys::one(READ), geosearch))
        .summary("Finds the members within a circle, a box or a polygon."),
    Command::new("geosearchstore", -8, &[Write, DenyOom], Run::Keys(STORING, geosearch))
        .summary("Stores the result of GEOSEARCH."),
    Command::new("georadius", -6, &[Write, DenyOom], Run::Anywhere(Keys::one(READ).with(&storing_from(6)), georadius))
        .summary("Reads or stores the members within a distance of a position."),
    Command::new("georadius_ro", -6, &[ReadOnly], Run::Keys(Keys::one(READ), georadius))
        .summary("GEORADIUS without STORE and STOREDIST."),
    Command::new("georadiusbymember", -5, &[Write, DenyOom], Run::Anywhere(Keys::one(READ).with(&storing_from(5)), georadiusbymember))
        .summary("Reads or stores the members within a distance of a member."),
    Command::new("georadiusbymember_ro", -5, &[ReadOnly], Run::Keys(Keys::one(READ), georadiusbymember))
        .summary("GEORADIUSBYMEMBER without STORE and STOREDIST."),
]};

const STORING: Keys = Keys::one(READ).from(2).after(1, REPLACE);

/// The options of `GEORADIUS` and its kin, which begin at `first`.
const fn storing_from(first: usize) -> Options {
    Options {
        first,
        keywords: &[("STORE", Takes::Key(REPLACE)), ("STOREDIST", Takes::Key(REPLACE))],
    }
}
