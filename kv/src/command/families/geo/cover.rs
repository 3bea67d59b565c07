//! Choosing the cells to search: the one at an area's centre, and up to eight around it.

use super::area::{Area, Extent};
use super::grid::{Cell, FINEST};
use super::point::Point;

/// Columns east and rows north. A search that does not sort replies in this order.
const NEIGHBOURS: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

/// Distinct cells of one level.
pub(super) fn cells(area: &Area) -> impl Iterator<Item = Cell> + use<> {
    let extent = area.extent();
    // The centre of a polygon that goes around a pole may be off the grid.
    let (centre, mut level) = match area.centre {
        centre if centre.is_on_grid() => (centre, level_for(extent.reach, centre.latitude)),
        _ => (Point::default(), 1),
    };
    if level > 1 && outgrows_neighbours(&extent, Cell::around(centre, level)) {
        level -= 1;
    }
    let middle = Cell::around(centre, level);
    let (columns, rows) = (middle.longitudes(), middle.latitudes());
    // The sides on which the area ends within the middle cell.
    let [west, east, south, north] = match level {
        // With two cells to an axis, the neighbour on one side is the neighbour on the other.
        1 => [true, false, true, false],
        _ => [
            columns.start < extent.longitudes.start,
            columns.end > extent.longitudes.end,
            rows.start < extent.latitudes.start,
            rows.end > extent.latitudes.end,
        ],
    };
    let is_spared = |shift: i32, below, above| (shift < 0 && below) || (shift > 0 && above);
    NEIGHBOURS
        .into_iter()
        .filter(move |&(x, y)| !is_spared(x, west, east) && !is_spared(y, south, north))
        .map(move |(x, y)| middle.shifted(x, y))
}

/// A level whose cells are a few times as wide as `reach`.
fn level_for(reach: f64, latitude: f64) -> u32 {
    const HALF_EQUATOR: f64 = 20_037_726.37;
    // Cells narrow towards the poles.
    let margin = 1 + u32::from(latitude.abs() > 66.0) + u32::from(latitude.abs() > 80.0);
    let doublings = (0..FINEST + margin).take_while(|n| reach * f64::from(1 << n) < HALF_EQUATOR);
    (doublings.count() as u32).saturating_sub(margin).max(1)
}

fn outgrows_neighbours(extent: &Extent, middle: Cell) -> bool {
    let (south_west, north_east) = (middle.shifted(-1, -1), middle.shifted(1, 1));
    south_west.longitudes().start > extent.longitudes.start
        || south_west.latitudes().start > extent.latitudes.start
        || north_east.longitudes().end < extent.longitudes.end
        || north_east.latitudes().end < extent.latitudes.end
}
