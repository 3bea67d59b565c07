//! The arguments of `GEOSEARCH`, `GEORADIUS` and their kin.

use std::array;

use rdma_kv_protocol::resp::parse_integer;
use rdma_kv_store::collections::{Order, SortedSet};

use super::area::{Area, Shape};
use super::members::locate;
use super::point::{Point, Unit};
use crate::command::args::{Keyword, integer};
use crate::command::families::sorted_set::score;
use crate::command::{Args, Error, Flag, Result};

/// How a command gives its area.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Syntax {
    /// `key longitude latitude radius unit`
    AroundPosition,
    /// `key member radius unit`
    AroundMember,
    /// Among its options.
    Search,
}

pub(super) struct Query<'a> {
    pub(super) area: Area,
    pub(super) options: Options<'a>,
}

#[derive(Default)]
pub(super) struct Options<'a> {
    /// That of the area, and of the distances in the result.
    pub(super) unit: Unit,
    /// By distance.
    pub(super) order: Option<Order>,
    pub(super) count: Option<usize>,
    /// Whether the first `count` members that are found will do.
    pub(super) takes_any: bool,
    pub(super) with_distances: bool,
    pub(super) with_scores: bool,
    pub(super) with_positions: bool,
    pub(super) destination: Option<&'a [u8]>,
    /// Whether the stored scores are distances, and not positions.
    pub(super) stores_distances: bool,
}

impl Options<'_> {
    /// How many things the reply tells of a member besides its name.
    pub(super) fn details(&self) -> usize {
        [self.with_distances, self.with_scores, self.with_positions].map(usize::from).iter().sum()
    }
}

impl<'a> Query<'a> {
    /// `set` is what will be searched, if its key exists.
    pub(super) fn parse(syntax: Syntax, args: Args<'a>, set: Option<&SortedSet>) -> Result<Self> {
        let (at, options) = (1 + args.keys().len(), Options::default());
        let mut parser = Parser { syntax, args, set, at, origin: None, shape: None, options };
        parser.read_fixed()?;
        while let Some([option]) = parser.take() {
            parser.read_option(option)?;
        }
        parser.finish()
    }
}

#[derive(Clone, Copy)]
enum Origin {
    Member(Point),
    Position(Point),
}

struct Parser<'a, 's> {
    syntax: Syntax,
    args: Args<'a>,
    set: Option<&'s SortedSet>,
    /// The next argument.
    at: usize,
    origin: Option<Origin>,
    shape: Option<Shape>,
    options: Options<'a>,
}

impl<'a> Parser<'a, '_> {
    /// Reads what comes before the options.
    fn read_fixed(&mut self) -> Result {
        match self.syntax {
            Syntax::AroundPosition => self.read_position().and_then(|()| self.read_circle()),
            Syntax::AroundMember if self.set.is_some() => {
                self.read_member().and_then(|()| self.read_circle())
            }
            // With nothing to search, Valkey does not check them.
            Syntax::AroundMember => {
                self.origin = Some(Origin::Member(Point::default()));
                self.shape = Some(Shape::Circle { radius: 0.0 });
                self.require::<3>().map(drop)
            }
            Syntax::Search => {
                self.options.destination = (self.args.keys().len() > 1).then(|| self.args.at(1));
                Ok(())
            }
        }
    }

    fn read_option(&mut self, option: &[u8]) -> Result {
        let (is_search, may_store) =
            (self.syntax == Syntax::Search, self.args.command.has(Flag::Write));
        match Keyword::new(option).get() {
            b"withdist" => self.options.with_distances = true,
            b"withhash" => self.options.with_scores = true,
            b"withcoord" => self.options.with_positions = true,
            b"any" => self.options.takes_any = true,
            b"asc" => self.options.order = Some(Order::Ascending),
            b"desc" => self.options.order = Some(Order::Descending),
            b"count" => {
                let [count] = self.require()?;
                let count = usize::try_from(integer(count)?).ok().filter(|&count| count > 0);
                self.options.count = Some(count.ok_or(Error::Fixed("ERR COUNT must be > 0"))?);
            }
            b"storedist" if may_store && is_search => self.options.stores_distances = true,
            name @ (b"store" | b"storedist") if may_store && !is_search => {
                let [destination] = self.require()?;
                self.options.destination = Some(destination);
                self.options.stores_distances = name == b"storedist";
            }
            name if is_search => self.read_area(name)?,
            _ => return Err(Error::SYNTAX),
        }
        Ok(())
    }

    /// One of these options may be repeated, but not follow a rival.
    fn read_area(&mut self, name: &[u8]) -> Result {
        match (name, self.origin, &self.shape) {
            (b"bypolygon", None, None | Some(Shape::Polygon(_))) => self.read_polygon(),
            (_, _, Some(Shape::Polygon(_))) => Err(Error::SYNTAX),
            (b"frommember", None | Some(Origin::Member(_)), _) => self.read_member(),
            (b"fromlonlat", None | Some(Origin::Position(_)), _) => self.read_position(),
            (b"byradius", _, None | Some(Shape::Circle { .. })) => self.read_circle(),
            (b"bybox", _, None | Some(Shape::Box { .. })) => self.read_box(),
            _ => Err(Error::SYNTAX),
        }
    }

    fn read_member(&mut self) -> Result {
        let [member] = self.require()?;
        let point = self.set.map_or(Some(Point::default()), |set| locate(set, member));
        let point =
            point.ok_or_else(|| Error::quoting("ERR member ", member, " does not exist"))?;
        self.origin = Some(Origin::Member(point));
        Ok(())
    }

    fn read_position(&mut self) -> Result {
        let [longitude, latitude] = self.require()?;
        self.origin = Some(Origin::Position(Point::parse(longitude, latitude)?));
        Ok(())
    }

    fn read_circle(&mut self) -> Result {
        let [radius, unit] = self.require()?;
        let radius = score::parse(radius).ok_or(Error::Fixed("ERR need numeric radius"))?;
        if radius < 0.0 {
            return Err(Error::Fixed("ERR radius cannot be negative"));
        }
        self.options.unit = Unit::parse(unit)?;
        self.shape = Some(Shape::Circle { radius: self.options.unit.metres(radius) });
        Ok(())
    }

    fn read_box(&mut self) -> Result {
        let [width, height, unit] = self.require()?;
        let width = score::parse(width).ok_or(Error::Fixed("ERR need numeric width"))?;
        let height = score::parse(height).ok_or(Error::Fixed("ERR need numeric height"))?;
        if width < 0.0 || height < 0.0 {
            return Err(Error::Fixed("ERR height or width cannot be negative"));
        }
        let unit = Unit::parse(unit)?;
        self.shape = Some(Shape::Box { width: unit.metres(width), height: unit.metres(height) });
        self.options.unit = unit;
        Ok(())
    }

    fn read_polygon(&mut self) -> Result {
        let [count] = self.require()?;
        let coordinates = self.args.len() - self.at;
        if coordinates == 0 {
            return Err(Error::SYNTAX);
        }
        let count = parse_integer(count).and_then(|count| i32::try_from(count).ok());
        let count = usize::try_from(count.ok_or(Error::Fixed("ERR invalid number of vertices"))?);
        let Some(count) = count.ok().filter(|count| (3..=coordinates / 2).contains(count)) else {
            return Err(Error::Fixed("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices"));
        };
        let vertices = (0..count).map(|_| self.require().and_then(|[x, y]| Point::parse(x, y)));
        self.shape = Some(Shape::Polygon(vertices.collect::<Result<_>>()?));
        Ok(())
    }

    fn finish(self) -> Result<Query<'a>> {
        let Self { syntax, args, origin, shape, mut options, .. } = self;
        if options.destination.is_some() && options.details() > 0 {
            let what = if syntax == Syntax::Search {
                "GEOSEARCHSTORE"
            } else {
                "STORE option in GEORADIUS"
            };
            return Err(Error::text(format!(
                "ERR {what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )));
        }
        let lacks = |choices| {
            let text = format!("ERR exactly one of {choices} can be specified for ");
            Error::quoting(&text, &args[0], "")
        };
        let area = match (origin, shape) {
            (_, Some(Shape::Polygon(vertices))) => Area::polygon(vertices),
            (None, _) => return Err(lacks("FROMMEMBER or FROMLONLAT")),
            (_, None) => return Err(lacks("BYRADIUS, BYBOX and BYPOLYGON")),
            (Some(Origin::Member(centre) | Origin::Position(centre)), Some(shape)) => {
                Area { centre, shape }
            }
        };
        match (options.count, options.takes_any) {
            (None, true) => {
                return Err(Error::Fixed("ERR the ANY argument requires COUNT argument"));
            }
            (Some(_), false) => options.order = options.order.or(Some(Order::Ascending)),
            _ => {}
        }
        Ok(Query { area, options })
    }

    fn take<const N: usize>(&mut self) -> Option<[&'a [u8]; N]> {
        let first = self.at;
        self.at = Some(first + N).filter(|&end| end <= self.args.len())?;
        Some(array::from_fn(|n| self.args.at(first + n)))
    }

    fn require<const N: usize>(&mut self) -> Result<[&'a [u8]; N]> {
        self.take().ok_or(Error::SYNTAX)
    }
}
