//! `rename-command`.

use std::process::Command;

use super::log_in;
use crate::process::{BINARY, Server, assert_has};
use crate::replication::{PRIMARY, await_field, replica};

/// `GET` and `SET` change places.
const RENAMES: &str = "--rename-command get tmp --rename-command SET get --rename-command tmp Set \
                       --rename-command config c --rename-command publish p \
                       --rename-command exec go --rename-command cluster x";

fn start() -> Server {
    let mut command = Command::new(BINARY);
    command.args(["--rename-command", "flushall", ""]);
    Server::spawn(command, &format!("{PRIMARY} {RENAMES}")).ready()
}

#[test]
fn a_command_answers_only_to_its_new_name() {
    let server = start();
    let mut client = server.client();
    let replies = client.pipeline(["GET a 1", "GET b 2", "SET a", "SET b", "C GET timeout"]);
    assert_eq!(replies, ["+OK", "+OK", "$1 1", "$1 2", "*2 $7 timeout $1 0"]);
    for old in
        ["FLUSHALL", "CONFIG GET timeout", "CONFIG", "CONFIG nonsense", "tmp a", "''", "CLUSTER"]
    {
        assert_has(&client.call(old), "-ERR unknown command ");
    }
    assert_has(&client.call("C HELP"), "+CONFIG <subcommand>");
    assert_eq!(client.call("SET"), "-ERR wrong number of arguments for 'get' command");
    if cfg!(feature = "lua") {
        let call = "EVAL 'return server.call(unpack(ARGV))' 0";
        assert_eq!(client.call(&format!("{call} set a")), "$1 1");
        assert_has(&client.call(&format!("{call} flushall")), "Unknown command called from script");
    }
    // Rules use the commands' own names.
    let mut user = log_in(&server, "u", "+get ~*");
    assert_eq!(user.call("SET a"), "$1 1");
    assert_has(&user.call("GET a 3"), "no permissions to run the 'set' command");
}

#[test]
fn replicas_are_sent_the_commands_own_names() {
    let source = start();
    let plain = replica("tcp", &source, "");
    let renamed = replica("tcp", &source, "--rename-command set s --rename-command publish q");
    let listeners = [&plain, &renamed].map(|server| {
        await_field(server, "master_link_status", "up");
        let mut listener = server.client();
        listener.call("SUBSCRIBE news");
        listener
    });
    let (mut client, large) = (source.client(), vec![b'x'; 3 << 20]);
    client.send(&[b"GET", b"large", &large]);
    assert_eq!(client.reply(), "+OK");
    client.pipeline(["GET a 1", "MULTI", "GET b 2", "GET c 3", "GO", "P news done"]);
    for (server, mut listener) in [&plain, &renamed].into_iter().zip(listeners) {
        assert_has(&listener.reply(), "done");
        assert_eq!(
            server.client().pipeline(["MGET a b c", "STRLEN large"]),
            ["*3 $1 1 $1 2 $1 3", ":3145728"]
        );
    }
    assert_eq!(client.number("sync_full"), 2);
}

#[test]
fn a_mistake_stops_the_start_and_shows_no_new_name() {
    for (flags, reason) in [
        ("nonsense hunter2", "there is no such command"),
        ("get hunter2 --rename-command get hunter2", "there is no such command"),
        ("get hunter2 --rename-command set hunter2", "another command has the new name"),
        ("get set", "another command has the new name"),
    ] {
        let log = Server::failure(&format!("--rename-command {flags}"));
        assert!(log.contains(reason) && !log.contains("hunter2"), "{log}");
    }
}
