//! Messages, across cores.

use std::thread;

use crate::process::{Server, assert_has, eventually};

#[test]
fn all_subscribers_see_one_order() {
    let server = Server::start("");
    let mut subscribers = [server.client(), server.client()];
    subscribers
        .iter_mut()
        .for_each(|it| assert_eq!(it.call("PSUBSCRIBE c*"), "*3 $10 psubscribe $2 c* :1"));
    let seen = thread::scope(|scope| {
        for id in 0..2 {
            let mut publisher = server.client();
            scope.spawn(move || {
                publisher
                    .write(String::from_iter((0..2000).map(|n| format!("PUBLISH c{id} {n}\r\n"))));
                (0..2000).for_each(|_| assert_eq!(publisher.reply(), ":2"));
            });
        }
        subscribers.each_mut().map(|it| Vec::from_iter((0..4000).map(|_| it.reply())))
    });
    assert!(seen[0] == seen[1]);
    let from_first = seen[0].iter().filter(|message| message.contains(" c0 "));
    assert!(
        from_first
            .map(|message| message.rsplit(' ').next().unwrap().parse::<u32>().unwrap())
            .eq(0..2000)
    );
}

#[test]
fn no_message_follows_the_end_of_its_subscription() {
    let server = Server::start("");
    let (mut subscriber, mut publisher) = (server.client(), server.client());
    publisher.write("SPUBLISH c m\r\n".repeat(20_000));
    for _ in 0..200 {
        assert_eq!(subscriber.call("SSUBSCRIBE c"), "*3 $10 ssubscribe $1 c :1");
        subscriber.write("SUNSUBSCRIBE\r\nPING\r\n");
        while subscriber.reply() == "*3 $8 smessage $1 c $1 m" {}
        assert_eq!(subscriber.reply(), "+PONG");
    }
}

#[test]
fn only_resp3_mixes_commands_with_messages() {
    let server = Server::start("");
    let mut client = server.client();
    client.call("SUBSCRIBE c");
    assert_has(&client.call("GET k"), "-ERR Can't execute 'get'");
    assert_eq!(client.call("PING"), "*2 $4 pong $0 ");
    assert_eq!(client.call("RESET"), "+RESET");
    client.call("HELLO 3");
    client.write("SUBSCRIBE c\r\nPUBLISH c m\r\nGET k\r\n");
    let replies = [(); 4].map(|()| client.reply());
    assert_eq!(replies, [">3 $9 subscribe $1 c :1", ":1", ">3 $7 message $1 c $1 m", "_"]);
    drop(client);
    let mut other = server.client();
    eventually("the subscription has gone", || other.call("PUBSUB CHANNELS") == "*0");
}

#[test]
fn keyspace_events_are_published() {
    let server = Server::start("--notify-keyspace-events KA");
    let (mut subscriber, mut client) = (server.client(), server.client());
    subscriber.call("SUBSCRIBE __keyspace@0__:k");
    client.write("SET k 1\r\nINCR k\r\nRENAME k j\r\nCOPY j k\r\nDEL k\r\nSET k v PX 1\r\n");
    for event in ["set", "incrby", "rename_from", "copy_to", "del", "set", "expire", "expired"] {
        assert!(subscriber.reply().ends_with(&format!(" {event}")), "{event}");
    }
}
