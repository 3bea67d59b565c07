//! Finding the members within an area, and showing or storing them.

use rdma_kv_store::collections::{Limits, Order, SortedSet};
use rdma_kv_store::{Collection, Db, Key};

use super::area::Shape;
use super::decimal::{write_distance, write_point};
use super::query::{Options, Query, Syntax};
use super::{cover, grid};
use crate::buffer::Reply;
use crate::command::effects::record_result;
use crate::command::{Args, Error, Result};

/// The most vertices times members that a search tests. Without a limit, one request could keep a
/// core for hours.
const MAX_EDGE_TESTS: usize = 1 << 30;

pub(super) fn geosearch(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    search(Syntax::Search, db, args, reply)
}

pub(super) fn georadius(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    search(Syntax::AroundPosition, db, args, reply)
}

pub(super) fn georadiusbymember(db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    search(Syntax::AroundMember, db, args, reply)
}

/// A member within the area.
struct Hit<'a> {
    member: &'a [u8],
    score: f64,
    metres: f64,
    /// How many were found before it, which settles ties.
    arrival: usize,
}

fn search(syntax: Syntax, db: &mut Db<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    // What a primary has done, its replica has to.
    let budget = if db.replays { usize::MAX } else { MAX_EDGE_TESTS };
    let limits = &db.tuning.limits;
    let set = db.read_as::<SortedSet>(args.nth_key(args.keys().len() - 1))?;
    let query = Query::parse(syntax, args, set)?;
    let mut hits = set.map_or(Ok(Vec::new()), |set| find(set, &query, budget))?;
    arrange(&mut hits, &query.options);
    let Some(destination) = query.options.destination.map(Key::new) else {
        return show(&hits, &query.options, reply);
    };
    let result = collect(&hits, &query.options, limits);
    reply.count(result.len());
    let event = if syntax == Syntax::Search { "geosearchstore" } else { "georadiusstore" };
    db.store(destination, result, event);
    // Another machine's sines may round otherwise, and Valkey breaks ties in another way.
    record_result(db, destination);
    Ok(())
}

fn find<'a>(set: &'a SortedSet, query: &Query<'_>, mut budget: usize) -> Result<Vec<Hit<'a>>> {
    let Query { area, options } = query;
    let enough = options.count.filter(|_| options.takes_any);
    let edges = if let Shape::Polygon(vertices) = &area.shape { vertices.len() } else { 0 };
    let mut hits = Vec::new();
    for scores in cover::cells(area).map(grid::Cell::scores) {
        let first = set.partition_point(|(_, score)| score < scores.start);
        let onward = set.range(first..set.len(), Order::Ascending);
        for (member, score) in onward.take_while(|&(_, score)| score < scores.end) {
            budget = budget.checked_sub(edges).ok_or(Error::Fixed(
                "ERR the polygon has too many vertices for the number of members near it",
            ))?;
            if let Some(metres) = area.distance_within(grid::position(score)) {
                hits.push(Hit { member, score, metres, arrival: hits.len() });
                if Some(hits.len()) == enough {
                    return Ok(hits);
                }
            }
        }
    }
    Ok(hits)
}

/// Keeps as many as are asked for, in order.
fn arrange(hits: &mut Vec<Hit<'_>>, options: &Options<'_>) {
    let Some(order) = options.order else { return };
    // Distances are never negative, so their bits are in the same order.
    let flip = if order == Order::Descending { u64::MAX } else { 0 };
    let place = |hit: &Hit<'_>| (hit.metres.to_bits() ^ flip, hit.arrival);
    if let Some(count) = options.count.filter(|&count| count < hits.len()) {
        hits.select_nth_unstable_by_key(count, place);
        hits.truncate(count);
    }
    hits.sort_unstable_by_key(place);
}

fn show(hits: &[Hit<'_>], options: &Options<'_>, reply: &mut Reply) -> Result {
    let details = options.details();
    reply.array(hits.len());
    for hit in hits {
        if details > 0 {
            reply.array(1 + details);
        }
        reply.bulk(hit.member);
        if options.with_distances {
            write_distance(options.unit.measure(hit.metres), reply);
        }
        if options.with_scores {
            reply.integer(hit.score as i64);
        }
        if options.with_positions {
            write_point(grid::position(hit.score), reply);
        }
        reply.check_size()?;
    }
    Ok(())
}

fn collect(hits: &[Hit<'_>], options: &Options<'_>, limits: &Limits) -> SortedSet {
    let score = |hit: &Hit<'_>| {
        if options.stores_distances { options.unit.measure(hit.metres) } else { hit.score }
    };
    let mut members = Vec::from_iter(hits.iter().map(|hit| (hit.member, score(hit))));
    members.sort_unstable_by(|&a, &b| SortedSet::compare(a, b));
    SortedSet::of_sorted(&members, limits)
}

#[cfg(test)]
mod tests {
    use super::super::area::Area;
    use super::super::point::Point;
    use super::*;

    #[test]
    fn a_polygon_costs_its_vertices_for_each_member_near_it() {
        let at = |(longitude, latitude)| Point { longitude, latitude };
        let area = Area::polygon([(1.0, 1.0), (3.0, 1.0), (2.0, 3.0)].map(at).into());
        let query = Query { area, options: Options::default() };
        let [near, far] = [(2.0, 2.0), (100.0, 50.0)].map(at).map(grid::score);
        let members = [(&b"a"[..], near), (b"b", near), (b"c", far)];
        let set = SortedSet::of_sorted(&members, &Limits::default());
        assert_eq!(find(&set, &query, 6).unwrap().len(), 2);
        assert!(find(&set, &query, 5).is_err());
    }
}
