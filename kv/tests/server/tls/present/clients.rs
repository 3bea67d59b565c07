//! Our client and our tools.

use std::process::Command;

use rdma_kv::client::{Client, Options, SendClient, TlsOptions};

use super::{Pki, TlsServer, noise};
use crate::process::assert_has;

const CLI: &str = env!("CARGO_BIN_EXE_rdma-kv-cli");
const BENCH: &str = env!("CARGO_BIN_EXE_rdma-kv-bench");

const IDENTITY: &str = "ssl_certfile=$/client.crt&ssl_keyfile=$/client.key";

#[rdma_kv::test]
async fn the_client_carries_large_values_and_reconnects() {
    let pki = Pki::new();
    let server = TlsServer::start(&pki, "--requirepass pw");
    let port = server.tls_port;
    let url =
        pki.expand(&format!("valkeys://:pw@localhost:{port}/2?ssl_ca_certs=$/ca.crt&{IDENTITY}"));
    let (client, value) = (Client::connect(&url).await.unwrap(), noise(3 << 20));
    let (client, value) = (&client, &value[..]);
    let round_trip = async |n: usize| {
        client.set(n, &value[n..]).await.unwrap();
        assert!(client.get(n).await.unwrap().unwrap() == value[n..]);
    };
    futures::future::join_all((0..16).map(round_trip)).await;

    server.client().pipeline(["AUTH pw", "CLIENT KILL TYPE normal"]);
    // This call may be the one that finds the connection gone.
    let _ = client.get(0).await;
    assert!(client.get(0).await.unwrap().unwrap() == value);
    let shared = SendClient::connect(&url).await.unwrap();
    assert!(shared.get(1).await.unwrap().unwrap() == value[1..]);
}

#[rdma_kv::test]
async fn the_client_verifies_the_server_unless_it_is_told_not_to() {
    let (pki, strangers) = (Pki::new(), Pki::new());
    let server = TlsServer::start(&pki, "");
    let outcome = async |options: Options| {
        let mut connection = rdma_kv::client::Connection::connect(&options).await?;
        connection.call::<String>(rdma_kv::client::Command::new("PING")).await
    };
    let (ours, theirs) = (pki.path("ca.crt"), strangers.path("ca.crt"));
    let known =
        || TlsOptions::new().certificate(pki.path("client.crt")).key(pki.path("client.key"));
    for (tls, expected) in [
        (known().ca_file(&ours), "PONG"),
        (known().ca_file(pki.path("server.crt")), "PONG"),
        (known().ca_file(&theirs), "not from a trusted authority"),
        (known().ca_file(&theirs).check_name(false), "not from a trusted authority"),
        (known().ca_file(&theirs).insecure(true), "PONG"),
        (known().ca_file(&ours).server_name("other"), "not valid for name \"other\""),
        (known().ca_file(&ours).server_name("other").check_name(false), "PONG"),
        (known().ca_file(&ours).key("/none"), "the key file \"/none\""),
        (TlsOptions::new().ca_file(&ours), "requires a client certificate"),
    ] {
        let said = outcome(Options::tcp("127.0.0.1", server.tls_port).tls(tls)).await;
        assert_has(&said.unwrap_or_else(|error| error.to_string()), expected);
    }
    let error = outcome(Options::unix("socket").tls(known())).await.unwrap_err();
    assert_has(&error.to_string(), "TLS runs only over TCP");
}

#[test]
fn the_tools_take_valkeys_flags() {
    let (pki, strangers) = (Pki::new(), Pki::new());
    let server = TlsServer::start(&pki, "");
    std::fs::create_dir(pki.path("cas")).unwrap();
    std::fs::copy(pki.path("ca.crt"), pki.path("cas/0123abcd.0")).unwrap();
    let run = |program, system: &Pki, flags: &str| {
        let flags = pki.expand(flags).replace("PORT", &server.tls_port.to_string());
        let mut command = Command::new(program);
        command.env("SSL_CERT_FILE", system.path("ca.crt")).env_remove("SSL_CERT_DIR");
        command.args(["--cert", &pki.path("client.crt"), "--key", &pki.path("client.key")]);
        let output = command.args(flags.split(' ')).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    assert_eq!(run(CLI, &pki, "-p PORT --tls PING"), "PONG\n");
    for (flags, expected) in [
        ("-p PORT --tls", "not from a trusted authority"),
        ("-p PORT --tls --cacert $/ca.crt", "PONG"),
        ("-p PORT --tls --cacertdir $/cas", "PONG"),
        ("-p PORT --tls --insecure", "PONG"),
        ("-p PORT --tls --cacert $/ca.crt --sni other", "not valid for name"),
        ("-u rediss://localhost:PORT --cacert $/ca.crt", "PONG"),
        ("-u valkeys://localhost:PORT?ssl_ca_certs=$/ca.crt --tls", "PONG"),
        ("-p PORT --cacert $/ca.crt", "need --tls"),
        ("-u unix://socket --tls", "only over TCP"),
    ] {
        assert_has(&run(CLI, &strangers, &format!("{flags} PING")), expected);
    }
    assert_has(&run(BENCH, &pki, "-p PORT --tls -c 20 -P 8 -n 4000 -q INCR n"), "per second");
    assert_eq!(server.client().call("GET n"), "$4 4000");
}
