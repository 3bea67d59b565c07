//! The part of the Earth in which a search looks.

use std::ops::Range;

use super::point::{EARTH_RADIUS, Point, degrees};

/// Lengths are in metres.
pub(super) enum Shape {
    Circle {
        radius: f64,
    },
    Box {
        width: f64,
        height: f64,
    },
    /// Its edges are straight on a map of longitudes and latitudes.
    Polygon(Vec<Point>),
}

pub(super) struct Area {
    /// Where distances are measured from.
    pub(super) centre: Point,
    pub(super) shape: Shape,
}

/// How far an area extends.
pub(super) struct Extent {
    /// These may run beyond the edges of the map.
    pub(super) longitudes: Range<f64>,
    pub(super) latitudes: Range<f64>,
    /// The most metres from the centre.
    pub(super) reach: f64,
}

impl Area {
    pub(super) fn polygon(vertices: Vec<Point>) -> Self {
        Self { centre: centroid(&vertices), shape: Shape::Polygon(vertices) }
    }

    /// The metres from the centre to `point`, if that is within the area.
    #[inline]
    pub(super) fn distance_within(&self, point: Point) -> Option<f64> {
        /// Far more than rounding can take off a distance.
        const SLACK: f64 = 1.000_001;

        let centre = self.centre;
        match self.shape {
            // Many points are ruled out without any trigonometry.
            Shape::Circle { radius } if centre.north_south_distance(point) > radius * SLACK => None,
            Shape::Circle { radius } => Some(centre.distance(point)).filter(|&it| it <= radius),
            Shape::Box { width, height } => (centre.north_south_distance(point) <= height / 2.0
                && point.distance(Point { longitude: centre.longitude, ..point }) <= width / 2.0)
                .then(|| centre.distance(point)),
            Shape::Polygon(ref vertices) => {
                encloses(vertices, point).then(|| centre.distance(point))
            }
        }
    }

    pub(super) fn extent(&self) -> Extent {
        match self.shape {
            Shape::Circle { radius } => self.extent_of_box(radius, radius, radius),
            Shape::Box { width, height } => {
                let (east, north) = (width / 2.0, height / 2.0);
                self.extent_of_box(east, north, (east * east + north * north).sqrt())
            }
            Shape::Polygon(ref vertices) => self.extent_of_polygon(vertices),
        }
    }

    fn extent_of_box(&self, east: f64, north: f64, reach: f64) -> Extent {
        let Point { longitude, latitude } = self.centre;
        let rise = degrees(north / EARTH_RADIUS);
        // The side that is nearer to a pole spans more degrees.
        let poleward = if latitude < 0.0 { latitude - rise } else { latitude + rise };
        let run = degrees(east / EARTH_RADIUS / poleward.to_radians().cos());
        Extent {
            longitudes: longitude - run..longitude + run,
            latitudes: latitude - rise..latitude + rise,
            reach,
        }
    }

    fn extent_of_polygon(&self, vertices: &[Point]) -> Extent {
        let span = |coordinate: fn(&Point) -> f64| {
            let all = vertices.iter().map(coordinate);
            all.clone().fold(f64::MAX, f64::min)..all.fold(f64::MIN, f64::max)
        };
        let (longitudes, latitudes) = (span(|it| it.longitude), span(|it| it.latitude));
        let corners = [longitudes.start, longitudes.end].into_iter().flat_map(|longitude| {
            [latitudes.start, latitudes.end].map(|latitude| Point { longitude, latitude })
        });
        let reach = corners.map(|corner| self.centre.distance(corner)).fold(0.0, f64::max);
        Extent { longitudes, latitudes, reach }
    }
}

/// The point of the surface that is above the mean of `vertices` in space.
fn centroid(vertices: &[Point]) -> Point {
    let [x, y, z] = vertices.iter().fold([0.0; 3], |[x, y, z], vertex| {
        let (around, up) = (vertex.longitude.to_radians(), vertex.latitude.to_radians());
        [x + up.cos() * around.cos(), y + up.cos() * around.sin(), z + up.sin()]
    });
    Point { longitude: degrees(y.atan2(x)), latitude: degrees(z.atan2((x * x + y * y).sqrt())) }
}

/// Whether a ray from `point` to the east crosses an odd number of edges.
fn encloses(vertices: &[Point], point: Point) -> bool {
    let Point { longitude, latitude } = point;
    let crosses = |(from, to): &(&Point, &Point)| {
        let (run, rise) = (to.longitude - from.longitude, to.latitude - from.latitude);
        (from.latitude > latitude) != (to.latitude > latitude)
            && longitude < run * (latitude - from.latitude) / rise + from.longitude
    };
    let edges = vertices.iter().zip(vertices.last().into_iter().chain(vertices));
    edges.filter(crosses).count() % 2 == 1
}
