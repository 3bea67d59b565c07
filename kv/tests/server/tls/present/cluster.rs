//! A cluster whose bus, replication and `MIGRATE` all use TLS.

use super::{Pki, TlsServer, connect, ping};
use crate::process::{assert_has, eventually, free_port};

#[test]
fn nodes_meet_replicate_and_move_keys_and_the_bus_always_wants_a_certificate() {
    let (pki, buses) = (Pki::new(), [(); 3].map(|()| free_port()));
    let servers = buses.map(|bus| {
        let flags = "--port 0 --cluster-enabled yes --tls-cluster yes --tls-replication yes \
                     --tls-auth-clients no --repl-diskless-sync-delay 0";
        TlsServer::start(&pki, &format!("{flags} --cluster-port {bus}"))
    });
    let [mut first, mut second, mut replica] = servers.each_ref().map(TlsServer::tls_client);
    let [first_id, second_id] =
        [&mut first, &mut second].map(|it| it.call("CLUSTER MYID").split_off("$40 ".len()));
    first.call("CLUSTER ADDSLOTSRANGE 0 8191");
    second.call("CLUSTER ADDSLOTSRANGE 8192 16383");
    for client in [&mut second, &mut replica] {
        client.call(&format!("CLUSTER MEET 127.0.0.1 {} {}", servers[0].tls_port, buses[0]));
    }
    eventually("it follows", || replica.call(&format!("CLUSTER REPLICATE {first_id}")) == "+OK");
    eventually("both are up", || first.call("SET b 1") == "+OK" && second.call("GET a") == "$-1");
    assert_eq!(second.call("GET b"), format!("-MOVED 3300 127.0.0.1:{}", servers[0].tls_port));
    assert_eq!(first.call("WAIT 1 50000"), ":1");

    assert_eq!(second.call(&format!("CLUSTER SETSLOT 3300 IMPORTING {first_id}")), "+OK");
    assert_eq!(first.call(&format!("CLUSTER SETSLOT 3300 MIGRATING {second_id} TIMEOUT 0")), "+OK");
    assert_eq!(first.call(&format!("MIGRATE 127.0.0.1 {} b 0 9000", servers[1].tls_port)), "+OK");
    assert_eq!(second.pipeline(["ASKING", "GET b"]), ["+OK", "$1 1"]);

    let anonymous = pki.client_config(None);
    assert_eq!(servers[0].ping(&anonymous), Ok(()));
    assert_has(&ping(&mut connect(buses[0], &anonymous)).unwrap_err(), "CertificateRequired");
}
