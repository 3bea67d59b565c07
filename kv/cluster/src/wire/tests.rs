use fastrand::Rng;

use super::*;
use crate::Slot;
use crate::limits::{MAX_CONTROL_LEN, MAX_FORGOTTEN, MAX_NODES, MAX_PUBLISH_LEN};

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn ip(rng: &mut Rng) -> &'static str {
    pick(rng, &["", "10.0.0.1", "host.example", "0000:0000:0000:0000:0000:ffff:192.168.100.200"])
}

fn ports(rng: &mut Rng) -> Ports {
    Ports { main: rng.u16(..), other: rng.u16(..), bus: rng.u16(..) }
}

fn slots(rng: &mut Rng) -> SlotSet {
    (0..rng.u8(..20)).map(|_| Slot::from_hash(rng.u16(..))).collect()
}

fn header(rng: &mut Rng) -> Header<'static> {
    Header {
        sender: NodeId::random(rng),
        primary: rng.bool().then(|| NodeId::random(rng)),
        current_epoch: Epoch(rng.u64(..)),
        config_epoch: Epoch(rng.u64(..)),
        slots: Cow::Owned(slots(rng)),
        offset: rng.u64(..1 << 63),
        ip: ip(rng),
        ports: ports(rng),
        flags: Flags(rng.u16(..)),
        cluster_up: rng.bool(),
        paused: rng.bool(),
        force_vote: rng.bool(),
    }
}

fn heartbeat(rng: &mut Rng, gossip: usize, forgotten: usize) -> Heartbeat<'static> {
    let names = ["", "a", "seven-7", "eight--8"];
    let entry = |rng: &mut Rng| Gossip {
        id: NodeId::random(rng),
        ping_sent_secs: rng.u32(..),
        pong_received_secs: rng.u32(..),
        ip: ip(rng),
        ports: ports(rng),
        flags: Flags(rng.u16(..)),
    };
    Heartbeat {
        gossip: (0..gossip).map(|_| entry(rng)).collect(),
        forgotten: (0..forgotten).map(|_| (NodeId::random(rng), rng.u64(..))).collect(),
        profile: Profile {
            shard: rng.bool().then(|| NodeId::random(rng)),
            hostname: pick(rng, &names),
            nodename: pick(rng, &names),
            zone: pick(rng, &names),
            client_ipv4: rng.bool().then(|| rng.u32(..).into()),
            client_ipv6: rng.bool().then(|| rng.u128(..).into()),
            client_tcp_port: rng.u16(..3),
            client_tls_port: rng.u16(..3),
        },
    }
}

fn message(rng: &mut Rng) -> Message<'static> {
    let (gossip, forgotten) = (rng.usize(..5), rng.usize(..3));
    let body = match rng.u16(..10) {
        kind @ 0..3 => Body::Heartbeat(Kind(kind), heartbeat(rng, gossip, forgotten)),
        3 => Body::Fail(NodeId::random(rng)),
        4 => Body::Publish {
            channel: &b"news"[..gossip],
            payload: &b"\0\xff"[..forgotten],
            sharded: rng.bool(),
        },
        5 => Body::VoteRequest,
        6 => Body::Vote,
        7 => Body::Update {
            owner: NodeId::random(rng),
            epoch: Epoch(rng.u64(..)),
            slots: slots(rng),
        },
        8 => Body::PauseRequest,
        _ => Body::Ignored(Kind(pick(rng, &[9, 11, 500]))),
    };
    let light = body.kind().is_publish() && rng.bool();
    Message { header: (!light).then(|| header(rng)), body }
}

#[test]
fn every_message_reads_back() {
    for seed in 0..2000 {
        let message = message(&mut Rng::with_seed(seed));
        let bytes = message.encode();
        assert_eq!(message_len(bytes.first_chunk().unwrap()), Ok(bytes.len()), "seed {seed}");
        assert_eq!(Message::decode(&bytes), Ok(message), "seed {seed}");
    }
}

#[test]
fn a_message_with_bytes_missing_or_to_spare_is_malformed() {
    for seed in 0..2000 {
        let rng = &mut Rng::with_seed(seed);
        let message = message(rng);
        let mut bytes = message.encode().to_vec();
        let change = rng.usize(1..=16);
        let len = if rng.bool() { bytes.len() + change } else { bytes.len() - change };
        bytes.resize(len, 0);
        assert!(Message::decode(&bytes).is_err(), "seed {seed}");
        bytes[4..8].copy_from_slice(&(len as u32).to_be_bytes());
        let opaque = matches!(message.body, Body::Ignored(_)) && len >= HEADER_LEN;
        assert_eq!(Message::decode(&bytes).is_ok(), opaque, "seed {seed}");
    }
}

/// The offsets are those of Valkey's messages.
#[test]
fn fields_are_where_valkey_has_them() {
    let rng = &mut Rng::with_seed(1);
    let ports = Ports { main: 0x0102, other: 0x0304, bus: 0x0506 };
    let header = Header {
        ports,
        ip: "::1",
        flags: Flags(0x0708),
        cluster_up: false,
        paused: true,
        force_vote: false,
        ..header(rng)
    };
    let mut beat = heartbeat(rng, 1, 0);
    beat.gossip[0] = Gossip { ports, ip: "::2", flags: Flags(0x090a), ..beat.gossip[0] };
    beat.profile = Profile { hostname: "host", ..Profile::default() };
    let bytes =
        Message { header: Some(header.clone()), body: Body::Heartbeat(Kind::MEET, beat) }.encode();
    let expected: [(usize, &[u8]); 11] = [
        (0, b"RCmb\0\0\x09\x48\0\x01\x01\x02\0\x02\0\x01"),
        (16, &header.current_epoch.0.to_be_bytes()),
        (24, &header.config_epoch.0.to_be_bytes()),
        (32, &header.offset.to_be_bytes()),
        (40, header.sender.as_bytes()),
        (2168, b"::1\0"),
        (2214, b"\0\x01"),
        (2246, b"\x03\x04\x05\x06\x07\x08\x01\x05\0\0"),
        (2256 + 48, b"::2\0"),
        (2256 + 94, b"\x01\x02\x05\x06\x09\x0a\x03\x04\0\0"),
        (2256 + 104, b"\0\0\0\x10\0\0\0\0host\0\0\0\0"),
    ];
    for (at, field) in expected {
        assert_eq!(&bytes[at..at + field.len()], field, "at {at}");
    }
}

#[test]
fn only_published_messages_may_be_large() {
    let len = |kind: u16, len: usize| {
        let prefix =
            [&b"RCmb"[..], &(len as u32).to_be_bytes(), b"\0\x01\0\0", &kind.to_be_bytes()]
                .concat();
        message_len(prefix.first_chunk().unwrap()).ok()
    };
    assert_eq!(len(0, MAX_CONTROL_LEN), Some(MAX_CONTROL_LEN));
    assert_eq!(len(LIGHT | 10, MAX_PUBLISH_LEN), Some(MAX_PUBLISH_LEN));
    for (kind, claim) in [
        (0, MAX_CONTROL_LEN + 1),
        (4, MAX_PUBLISH_LEN + 1),
        (0, 2255),
        (LIGHT | 4, 15),
        (LIGHT, 2256),
    ] {
        assert_eq!(len(kind, claim), None, "{kind} {claim}");
    }
    assert!(message_len(b"*1\r\n$4\r\nPING\r\n").is_err());
}

#[test]
fn the_largest_heartbeat_is_within_the_limit() {
    let rng = &mut Rng::with_seed(1);
    let body = Body::Heartbeat(Kind::PING, heartbeat(rng, MAX_NODES, MAX_FORGOTTEN));
    assert!(Message::decode(&Message { header: Some(header(rng)), body }.encode()).is_ok());
}

#[test]
fn a_name_that_could_forge_a_line_is_left_out_and_such_an_address_is_malformed() {
    let (rng, forged) = (&mut Rng::with_seed(1), "x master\nvars");
    let beat = |profile| Body::Heartbeat(Kind::PING, Heartbeat { profile, ..Heartbeat::default() });
    let body =
        beat(Profile { hostname: forged, nodename: forged, zone: forged, ..Profile::default() });
    let bytes = Message { header: Some(header(rng)), body }.encode();
    assert_eq!(Message::decode(&bytes).unwrap().body, beat(Profile::default()));

    let bytes =
        Message { header: Some(Header { ip: forged, ..header(rng) }), body: Body::Vote }.encode();
    assert_eq!(Message::decode(&bytes).unwrap_err().to_string(), "an address is invalid");
}
