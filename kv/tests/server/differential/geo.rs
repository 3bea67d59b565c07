//! Geospatial indexes. Searches of many members are compared in `crate::geo`.

use super::Family;

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family { choices, shapes: &[
    "GEOADD index position place", "GEOADD index condition position place position place",
    "GEOADD index position place position place position place", "GEOADD index condition condition condition",
    "GEOPOS index place place", "GEOPOS key", "GEOHASH index place place", "GEOHASH key place",
    "GEODIST index place place", "GEODIST index place place unit", "GEODIST key place place unit unit",
    "GEORADIUS index position length unit detail option", "GEORADIUS_RO index position length unit option store",
    "GEORADIUS index position length unit option store detail", "GEORADIUS key position length unit",
    "GEORADIUSBYMEMBER index place length unit store store", "GEORADIUSBYMEMBER key place length unit",
    "GEORADIUSBYMEMBER_RO index place length unit detail detail option",
    "GEOSEARCH index FROMLONLAT position BYRADIUS length unit detail option",
    "GEOSEARCH index FROMMEMBER place BYBOX length length unit detail detail option",
    "GEOSEARCH index polygon detail option", "geosearch index part part part", "GEOSEARCH index part polygon",
    "GEOSEARCH index polygon part", "GEOSEARCH key part part option", "GEOSEARCHSTORE found index polygon option",
    "GEOSEARCHSTORE found index part part option detail", "GEOSEARCHSTORE found index part part STOREDIST",
    "ZRANGE found 0 -1", "ZRANGE index 0 -1 WITHSCORES", "ZREM index place", "DEL found", "SET key text",
]};

#[rustfmt::skip]
fn choices(word: &str) -> Option<&'static [&'static str]> {
    Some(match word {
        "index" => &["g1", "g1", "g2"],
        // Few enough for Valkey to keep members that are equally far in the order in which it found them.
        "place" => &["p1", "p2", "p3", "p4", "p5", "7"],
        "position" => &[
            "13.361389 38.115556", "15.087269 37.502669", "13.4 38.1", "13.361389 37", "0 0", "-0.0001 0.0001",
            "180 0", "-180 0", "179.99 -1", "180 85.05112878", "-180 -85.05112878", "20 81", "-166.6 -38.1",
            "181 0", "0 -86", "inf 0", "x 0",
        ],
        "condition" => &["NX", "xx", "CH", "CH", "XX CH"],
        "length" => &["0", "1", "50", "200", "200", "3000", "3000", "25000", "1e30", "inf", "-1", "x"],
        "unit" => &["m", "km", "km", "km", "KM", "ft", "mi", "mi", "yd"],
        "detail" => &["", "", "WITHDIST", "WITHCOORD", "withhash"],
        "option" => &["", "", "ASC", "DESC", "COUNT 2", "COUNT 2 DESC", "COUNT 2 ANY", "ANY COUNT 3 ASC", "COUNT 0", "COUNT", "ANY"],
        "store" => &["", "STORE found", "STORE found", "STOREDIST found", "STOREDIST"],
        "part" => &[
            "FROMMEMBER p1", "FROMLONLAT 14 38", "FROMLONLAT 179 0", "BYRADIUS 500 km", "BYBOX 900 300 mi", "BYBOX 1 1",
            "WITHDIST ASC",
        ],
        "polygon" => &[
            "BYPOLYGON 3 12 36 16 36 14 40", "BYPOLYGON 4 -1 -1 -1 1 1 1 1 -1", "BYPOLYGON 4 -10 -10 30 84 -10 84 30 -10",
            "BYPOLYGON 3 0 0 0 0 0 0", "BYPOLYGON 2 0 0 1 1", "BYPOLYGON 4 0 0 1 1 2 0", "BYPOLYGON 3 0 0 1 1 2 90",
            "BYPOLYGON 4000000000 0 0 1 1", "BYPOLYGON -3 0 0 1 1",
        ],
        _ => return None,
    })
}
