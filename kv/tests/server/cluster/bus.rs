//! Links of the bus that misbehave.

use rustix::process::Signal;

use super::fleet::Fleet;
use super::node::Make;
use crate::client::Client;
use crate::process::{eventually, loopback};

/// The start of a message of this type, which claims to have `len` bytes.
fn prefix(kind: u16, len: u32) -> Vec<u8> {
    [&b"RCmb"[..], &len.to_be_bytes(), &[0, 1, 0, 0], &kind.to_be_bytes()].concat()
}

#[test]
fn a_malformed_message_closes_only_its_own_link() {
    let fleet = Fleet::form(&[Make::Ours; 2], &[], "");
    let links = || {
        let words = Vec::from_iter(fleet[0].call("CLUSTER LINKS").split(' ').map(String::from));
        Vec::from_iter(words.windows(2).filter(|it| it[0] == "create-time").map(|it| it[1].clone()))
    };
    eventually("it has a link each way", || links().len() == 2);
    let before = links();
    let garbled = [prefix(0, 3000), vec![0xff; 3000 - 14]].concat();
    for bytes in [b"GET / HTTP/1.1\r\n\r\n".to_vec(), prefix(0, 5), prefix(0, u32::MAX), garbled] {
        let mut link = Client::tcp(loopback(fleet[0].bus_port)).unwrap();
        link.write(bytes);
        assert!(link.is_closed());
    }
    assert_eq!(links(), before);
    fleet[0].ok("SET b 1");
}

#[test]
fn a_node_that_takes_no_messages_loses_its_link_and_holds_up_no_publisher() {
    let fleet = Fleet::form(&[Make::Ours; 2], &[], "");
    let (mut publisher, mut subscriber) = (fleet[0].client(), fleet[1].client());
    subscriber.call("SUBSCRIBE news");
    let mut publish = |len| {
        publisher.send(&[b"PUBLISH", b"news", &vec![b'x'; len]]);
        assert_eq!(publisher.reply(), ":0");
    };
    publish(10 << 20);
    assert!(subscriber.reply().starts_with("*3 $7 message $4 news $10485760 xx"));

    fleet[0].ok("CONFIG SET cluster-link-sendbuf-limit 2mb");
    fleet[1].server.signal(Signal::STOP);
    eventually("the link is closed", || {
        publish(1 << 20);
        fleet[0].cluster_info("total_cluster_links_buffer_limit_exceeded") != "0"
    });
    fleet[1].server.signal(Signal::CONT);
    fleet.settle();
}
