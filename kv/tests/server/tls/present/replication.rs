//! Between servers.

use super::{Pki, TlsClient, TlsServer, noise};
use crate::append_only::{await_rewrite, copy_of_log, start_in};
use crate::process::{assert_has, eventually};

/// With no plain port to fall back on.
const FLAGS: &str = "--port 0 --tls-replication yes --repl-diskless-sync-delay 0 \
                     --enable-debug-command yes";

fn assert_level(primary: &mut TlsClient, replica: &mut TlsClient) {
    primary.call("INCR level");
    assert_eq!(primary.call("WAIT 1 50000"), ":1");
    assert_eq!(primary.call("DEBUG DIGEST"), replica.call("DEBUG DIGEST"));
}

#[test]
fn a_replica_syncs_follows_resumes_and_takes_over() {
    let pki = Pki::new();
    // As with Valkey, a server's certificate need not be for the address that leads to it.
    pki.issue("server", |it| it.subject_alt_names.truncate(1));
    let first = TlsServer::start(&pki, FLAGS);
    let mut primary = first.tls_client();
    primary.call("DEBUG POPULATE 20000 key 500");
    let second =
        TlsServer::start(&pki, &format!("{FLAGS} --replicaof 127.0.0.1 {}", first.tls_port));
    let mut replica = second.tls_client();
    eventually("it follows", || replica.info("master_link_status") == "up");
    primary.send(&[b"SET", b"large", &noise(20 << 20)]);
    assert_eq!(primary.reply(), "+OK");
    primary.pipeline((0..20_000).map(|n| format!("LPUSH list {n}")));
    assert_level(&mut primary, &mut replica);
    assert_has(&primary.info("slave0"), &format!("port={},", second.tls_port));

    assert_eq!(primary.call("CLIENT KILL TYPE replica"), ":1");
    assert_level(&mut primary, &mut replica);
    assert_eq!([primary.number("sync_full"), primary.number("sync_partial_ok")], [1, 1]);

    assert_eq!(primary.call("FAILOVER"), "+OK");
    eventually("they swap", || primary.call("ROLE").contains("connected"));
    assert_level(&mut replica, &mut primary);
}

#[test]
fn each_end_has_to_trust_the_other() {
    let (ours, theirs) = (Pki::new(), Pki::new());
    let first = TlsServer::start(&theirs, FLAGS);
    let second =
        TlsServer::start(&ours, &format!("{FLAGS} --replicaof 127.0.0.1 {}", first.tls_port));
    let mut replica = second.tls_client();
    replica.call("PING");
    eventually("it is wary", || second.log().contains("is not from a trusted authority"));
    assert_eq!(replica.call(&theirs.expand("CONFIG SET tls-ca-cert-file $/ca.crt")), "+OK");
    eventually("it is refused", || second.log().contains("has refused our certificate"));
    let change = "CONFIG SET tls-client-cert-file $/client.crt tls-client-key-file $/client.key";
    assert_eq!(replica.call(&theirs.expand(change)), "+OK");
    eventually("it follows", || replica.info("master_link_status") == "up");

    // It would rather have no link than one in the clear.
    replica.pipeline(["CONFIG SET repl-transport unix", "CLIENT KILL TYPE primary"]);
    eventually("it says why", || second.log().contains("Unix traffic is not encrypted"));
}

#[test]
fn migrate_uses_tls_as_soon_as_replication_does() {
    let pki = Pki::new();
    let (source, target) = (TlsServer::start(&pki, ""), TlsServer::start(&pki, ""));
    let (mut client, value) = (source.tls_client(), noise(20 << 20));
    let migrate = |port, key| format!("MIGRATE 127.0.0.1 {port} {key} 0 30000");
    client.send(&[b"MSET", b"a", b"1", b"b", &value]);
    assert_eq!([client.reply(), client.call(&migrate(target.port, "a"))], ["+OK"; 2]);
    assert_eq!(client.call("CONFIG SET tls-replication yes"), "+OK");
    // The connection that was kept would work, but it is in the clear.
    assert_has(&client.call(&migrate(target.port, "b").replace("30000", "300")), "-IOERR");
    assert_eq!(client.call(&migrate(target.tls_port, "b")), "+OK");
    let mut reader = target.tls_client();
    reader.write("GET b\r\n");
    assert!(reader.bulk() == value);
}

#[test]
fn users_tls_and_the_append_only_file_work_together_under_load() {
    let pki = Pki::new();
    let flags = "--appendonly yes --appendfsync always --auto-aof-rewrite-min-size 1mb \
                 --tls-replication yes --repl-diskless-sync-delay 0 --maxmemory 30mb \
                 --maxmemory-policy volatile-random --tls-auth-clients-user CN \
                 --user client on ~c* +@all --user server on +psync +replconf";
    let source = TlsServer::start(&pki, flags);
    let follow = format!("{flags} --replicaof 127.0.0.1 {}", source.tls_port);
    let (copy, mut admin, value) =
        (TlsServer::start(&pki, &follow), source.client(), noise(1 << 20));
    std::thread::scope(|scope| {
        for writer in 0..50 {
            let (mut client, value) = (source.tls_client(), &value);
            scope.spawn(move || {
                for round in 0..20 {
                    let (key, len) = (format!("c{writer}-{round}"), 100 << (round % 14));
                    client.send(&[b"SET", key.as_bytes(), &value[..len], b"EX", b"9000"]);
                    client.send(&[b"INCR", b"count"]);
                    assert_eq!((client.reply(), client.reply().remove(0)), ("+OK".into(), ':'));
                }
            });
        }
        for line in [
            "BGSAVE",
            "CLIENT PAUSE 50 WRITE",
            "ACL SETUSER client ~d*",
            "CLIENT KILL TYPE replica",
        ] {
            std::thread::sleep(std::time::Duration::from_millis(100));
            assert!(!admin.call(line).starts_with('-'), "{line}");
        }
    });
    assert_eq!(admin.pipeline(["CONFIG SET maxmemory 0", "WAITAOF 1 1 0"])[1], "*2 :1 :1");
    assert!(admin.number("evicted_keys") > 0 && admin.number("aof_rewrites") > 1);
    let expected = admin.pipeline(["GET count", "DBSIZE"]);
    assert_eq!(expected[0], "$4 1000");
    for server in [&source, &copy] {
        await_rewrite(&mut server.client());
        let restarted = start_in(copy_of_log(server), "");
        assert_eq!(restarted.client().pipeline(["GET count", "DBSIZE"]), expected);
    }
}
