//! Geospatial indexes: searches among many members, and what is stored.

use fastrand::Rng;

use crate::client::Client;
use crate::data::grow;
use crate::process::{Server, assert_has};
use crate::replication::{assert_identical, await_field, primary, replica};

const CITIES: &str =
    "GEOADD cities 4.9041 52.3676 Amsterdam 4.3517 50.8503 Brussels -0.1276 51.5072 London";

/// Where the grid wraps, where its cells narrow, and where its largest cells meet.
const HUBS: [(f64, f64); 6] =
    [(4.9, 52.4), (0.0, 0.0), (180.0, -20.0), (-90.0, 66.0), (30.0, -80.0), (120.0, 85.0)];

/// A longitude and a latitude within `spread` degrees of a hub.
fn near((longitude, latitude): (f64, f64), spread: f64, random: &mut Rng) -> String {
    let [east, north] = [(); 2].map(|()| (2.0 * random.f64() - 1.0) * spread);
    let longitude = (longitude + east + 180.0).rem_euclid(360.0) - 180.0;
    format!("{longitude} {}", (latitude + north).clamp(-85.0, 85.0))
}

/// Members around each hub, at every scale from metres to continents.
fn scatter(client: &mut Client, count: usize) {
    let mut random = Rng::with_seed(1);
    let add = |n: usize| {
        let spread = 10_f64.powf(random.f64() * 6.0 - 4.0);
        format!("GEOADD g {} m{n}", near(HUBS[n % HUBS.len()], spread, &mut random))
    };
    assert!(client.pipeline((0..count).map(add)).iter().all(|reply| reply == ":1"));
}

/// The options of `GEOSEARCH` for some area around a hub.
fn area(random: &mut Rng) -> String {
    let (hub, degrees) = (random.choice(HUBS).unwrap(), 10_f64.powf(random.f64() * 6.0 - 4.0));
    let [width, height] = [(); 2].map(|()| random.f64() * degrees * 200.0);
    match random.u8(..3) {
        0 => format!("FROMLONLAT {} BYRADIUS {width} km", near(hub, degrees, random)),
        1 => format!("FROMLONLAT {} BYBOX {width} {height} mi", near(hub, degrees, random)),
        // Not near a pole, where Valkey's result is undefined if the centre is off the grid.
        _ => {
            let (hub, count) = (HUBS[random.usize(..3)], random.usize(3..8));
            let vertices = Vec::from_iter((0..count).map(|_| near(hub, degrees.min(40.0), random)));
            format!("BYPOLYGON {count} {}", vertices.join(" "))
        }
    }
}

#[test]
fn cities_are_found_in_each_shape() {
    let server = Server::start("");
    let mut client = server.client();
    assert_eq!(client.call(CITIES), ":3");
    for (line, reply) in [
        ("GEODIST cities Amsterdam London km", "$8 357.9820"),
        ("GEOHASH cities London Paris", "*2 $11 gcpvj0e54w0 $-1"),
        (
            "GEOPOS cities London Paris",
            "*2 *2 $20 -0.12760072946548462 $20 51.50720053692975853 *-1",
        ),
        (
            "GEOSEARCH cities FROMMEMBER Brussels BYRADIUS 200 km DESC",
            "*2 $9 Amsterdam $8 Brussels",
        ),
        ("GEOSEARCH cities FROMLONLAT 1 51 BYBOX 600 200 km ASC", "*2 $6 London $8 Brussels"),
        ("GEOSEARCH cities BYPOLYGON 3 -2 51.2 6 52 6 54 ASC", "*2 $9 Amsterdam $6 London"),
        ("GEORADIUSBYMEMBER cities London 500 mi COUNT 2 STOREDIST near", ":2"),
        ("ZRANGE near 0 250 BYSCORE", "*2 $6 London $8 Brussels"),
    ] {
        assert_eq!(client.call(line), reply, "{line}");
    }
}

#[test]
fn a_polygon_around_a_pole_finds_its_members() {
    let server = Server::start("");
    let mut client = server.client();
    client.call("GEOADD g 0 84.5 far -120 84.5 near 0 83 out");
    let line = "GEOSEARCH g BYPOLYGON 6 -130 84 0 84 130 84 130 85 0 85 -130 85 ASC";
    assert_eq!(client.call(line), "*2 $4 near $3 far");
}

#[test]
fn writes_are_announced() {
    let server = Server::start("--notify-keyspace-events KA");
    let (mut client, mut listener) = (server.client(), server.client());
    listener.call("PSUBSCRIBE __keyspace@0__:*");
    client.pipeline([CITIES, CITIES, "GEORADIUS cities 0 50 900 km STORE near"]);
    client.call("GEOSEARCHSTORE near cities FROMLONLAT 0 50 BYRADIUS 900 km");
    client.call("GEOSEARCHSTORE near missing FROMLONLAT 0 50 BYRADIUS 900 km");
    for event in [":cities $4 zadd", "$14 georadiusstore", "$14 geosearchstore", ":near $3 del"] {
        assert_has(&listener.reply(), event);
    }
}

#[test]
fn a_stored_result_serves_a_blocked_client() {
    let server = Server::start("");
    let (mut client, mut waiter) = (server.client(), server.client());
    waiter.write("BZPOPMIN near 0\r\n");
    await_field(&server, "blocked_clients", "1");
    client.pipeline([CITIES, "GEORADIUSBYMEMBER cities London 1 m STOREDIST near"]);
    assert_eq!(waiter.reply(), "*3 $4 near $6 London $1 0");
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_a_search_with_ties_stores_the_same_members_on_every_replica() {
    let source = primary("tcp", "");
    let ours = replica("tcp", &source, "");
    let valkey = Server::valkey_with(&format!("--replicaof 127.0.0.1 {}", source.port));
    let mut client = source.client();
    assert_eq!(client.call("WAIT 2 0"), ":2");
    grow(&mut client, "GEOADD g", "1 1 m#", 300);
    assert_eq!(client.call("GEOSEARCHSTORE a g FROMLONLAT 0 0 BYRADIUS 500 km COUNT 20"), ":20");
    assert_eq!(client.call("GEORADIUS g 0 0 500 km COUNT 30 DESC STOREDIST g"), ":30");
    assert_identical(&source, &[&ours, &valkey]);
    assert_eq!(client.number("sync_full"), 2);
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_searches_get_valkeys_replies_to_the_digit() {
    let servers = [Server::start(""), Server::valkey()];
    let mut clients = servers.each_ref().map(Server::client);
    clients.iter_mut().for_each(|client| scatter(client, 900));
    let (mut random, mut fruitful) = (Rng::with_seed(2), 0);
    for round in 0..600 {
        let order = random.choice(["", "ASC", "DESC", "COUNT 9 ANY"]).unwrap();
        let [a, b] = [(); 2].map(|()| random.usize(..900));
        let lines = [
            format!("GEOSEARCH g {} WITHCOORD WITHDIST WITHHASH {order}", area(&mut random)),
            format!("GEODIST g m{a} m{b} ft"),
            format!("GEOHASH g m{a} m{b}"),
        ];
        let [ours, theirs] = clients.each_mut().map(|client| {
            client.call(&format!("HELLO {}", 2 + round % 2));
            client.pipeline(&lines)
        });
        assert_eq!(ours, theirs, "{lines:?}");
        fruitful += usize::from(ours[0].contains(" m"));
    }
    assert!(fruitful > 300, "{fruitful}");
}
