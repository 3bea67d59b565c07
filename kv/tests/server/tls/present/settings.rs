//! Starting with the settings, and changing them.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use rustls::StreamOwned;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::{Pki, TlsServer, connect, session};
use crate::process::{BINARY, Server, assert_has, eventually, free_port, loopback};

/// Whether a new client is shown the certificate that is in `file` now.
fn presents(server: &TlsServer, file: &str) -> bool {
    let socket = TcpStream::connect(loopback(server.tls_port)).unwrap();
    let mut stream = StreamOwned::new(session(&server.config), socket);
    stream.conn.complete_io(&mut stream.sock).unwrap();
    stream.conn.peer_certificates().unwrap()[0] == CertificateDer::from_pem_file(file).unwrap()
}

#[test]
fn a_mistake_is_named_and_changes_nothing() {
    let pki = Pki::new();
    let key = fs::read_to_string(pki.path("server.key")).unwrap();
    fs::write(pki.path("cut"), &key[..100]).unwrap();
    fs::write(pki.path("big"), vec![b' '; 5 << 20]).unwrap();
    let pem = |label| format!("-----BEGIN {label}-----\nAAAA\n-----END {label}-----\n");
    fs::write(pki.path("junk"), pem("PRIVATE KEY") + &pem("CERTIFICATE")).unwrap();
    let server = TlsServer::start(&pki, "");
    let mut client = server.tls_client();
    for (setting, message) in [
        ("tls-key-file $/none", r#"the key file "$/none": No such file"#),
        ("tls-key-file $/server.crt", r#""$/server.crt": it holds no private key"#),
        ("tls-key-file $/cut", r#""$/cut": its PEM is damaged"#),
        ("tls-key-file $/junk", r#""$/junk": the key is not RSA"#),
        ("tls-key-file $/client.key", r#"not the key of the first certificate in "$/server.crt""#),
        ("tls-key-file $", "it is not a regular file"),
        ("tls-key-file $/big", "larger than 4 MiB"),
        ("tls-cert-file $/server.key", r#"file "$/server.key": it holds no certificate"#),
        ("tls-cert-file $/junk", r#""$/junk": the certificate is not valid"#),
        ("tls-ca-cert-file $/junk", r#"the CA file "$/junk": a certificate in it is not valid"#),
        ("tls-ca-cert-dir $", "openssl rehash"),
        ("tls-client-cert-file $/client.crt", "needs tls-client-key-file"),
        ("tls-dh-params-file dh.pem", "rustls agrees on keys only by elliptic curves"),
        ("tls-protocols TLSv1.1", "rustls has only TLSv1.2 and TLSv1.3"),
        ("tls-ciphers RC4-SHA", "tls-ciphers allows none"),
        ("tls-protocols TLSv1.2 --tls-ciphers aRSA", "works with the kind of key"),
        ("tls-auth-clients maybe", "must be one of the following: no, yes, optional"),
        ("tls-replication yes --repl-transport rdma", "RDMA traffic is not encrypted"),
    ] {
        let (setting, message) = (pki.expand(setting), pki.expand(message));
        let flags = format!("--tls-port {} {} --{setting}", free_port(), pki.flags());
        assert_has(&Server::failure(&flags), &message);
        let reply = client.call(&format!("CONFIG SET timeout 77 {}", setting.replace(" --", " ")));
        assert_has(&reply, &message);
    }
    assert_has(&client.call("CONFIG SET tls-ca-cert-file ''"), "needs tls-ca-cert-file or");
    assert_has(&client.call("CONFIG SET tls-key-file '' tls-cert-file ''"), "TLS needs tls-cert");
    assert_eq!(client.setting("timeout"), "0");
    assert_eq!(client.setting("tls-key-file"), pki.path("server.key"));
    assert!(presents(&server, &pki.path("server.crt")));
}

#[test]
fn config_set_brings_new_certificates_and_keeps_the_connections() {
    let (pki, next) = (Pki::new(), Pki::new());
    let server = TlsServer::start(&pki, "");
    let mut client = server.tls_client();
    pki.issue("server", |_| ());
    assert!(!presents(&server, &pki.path("server.crt")));
    assert_eq!(client.call(&pki.expand("CONFIG SET tls-cert-file $/server.crt")), "+OK");
    assert!(presents(&server, &pki.path("server.crt")));

    // The certificates are good, but the port is not.
    let taken = TcpListener::bind(loopback(0)).unwrap();
    let change = format!("CONFIG SET {}", next.flags().replace("--", ""));
    let port = taken.local_addr().unwrap().port();
    assert_has(&client.call(&format!("{change} tls-port {port}")), "cannot listen on TLS");
    server.ping(&server.config).unwrap();

    assert_eq!(client.call(&change), "+OK");
    server.ping(&next.client_config(Some("client"))).unwrap();
    assert_has(&server.ping(&pki.config_for(&next, Some("client"))).unwrap_err(), "UnknownCA");
    assert_eq!(client.call("PING"), "+PONG");
}

#[test]
fn tls_is_turned_on_in_place_of_tcp_and_off_again() {
    let (pki, server) = (Pki::new(), Server::start(""));
    let (mut client, port) = (server.client(), server.port);
    assert_has(&client.call(&format!("CONFIG SET port 0 tls-port {port}")), "TLS needs");
    // A relative path starts at `dir`.
    fs::copy(pki.path("server.key"), server.dir.path().join("key")).unwrap();
    let files = pki.expand("tls-cert-file $/server.crt tls-key-file key tls-auth-clients no");
    assert_eq!(client.call(&format!("CONFIG SET port 0 tls-port {port} {files}")), "+OK");
    let mut secure = connect(port, &pki.client_config(None));
    assert_eq!(secure.call(&format!("CONFIG SET tls-port 0 port {port}")), "+OK");
    assert_eq!([secure.call("PING"), server.client().call("PING")], ["+PONG"; 2]);
}

#[test]
fn renewed_files_are_picked_up_once_they_are_whole() {
    let pki = Pki::new();
    let server = TlsServer::start(&pki, "--tls-auto-reload-interval 1");
    pki.issue("next", |_| ());
    fs::rename(pki.path("next.crt"), pki.path("server.crt")).unwrap();
    eventually("it minds the key", || server.log().contains("keeping the TLS certificates"));
    assert!(!presents(&server, &pki.path("server.crt")));
    fs::rename(pki.path("next.key"), pki.path("server.key")).unwrap();
    eventually("it has the new ones", || presents(&server, &pki.path("server.crt")));
}

#[test]
fn while_tls_is_off_its_settings_are_not_looked_at() {
    let server = Server::start(
        "--tls-cert-file /none --tls-protocols TLSv1 --tls-dh-params-file dh --tls-ciphers RC4",
    );
    let mut client = server.client();
    assert_eq!(client.setting("tls-protocols"), "TLSv1");
    assert!(client.call("CONFIG SET tls-replication yes").starts_with("-ERR"));
    assert_has(&Server::failure("--tls-cluster yes"), "TLS needs tls-cert-file");
}

#[test]
fn no_log_shows_the_password_of_a_key() {
    let flags = "--tls-key-file-pass hunter1 --slowlog-log-slower-than 0 --loglevel debug";
    let pki = Pki::new();
    let server = TlsServer::start(&pki, flags);
    let (mut client, mut monitor) = (server.tls_client(), server.client());
    monitor.call("MONITOR");
    let change = "CONFIG SET tls-key-file-pass hunter2 tls-client-key-file-pass hunter3";
    assert_eq!(client.call(change), "+OK");
    let mut shown = client.call(&format!("{change} tls-key-file /none"));
    shown += &client.call("SLOWLOG GET");
    assert_has(&shown, "(redacted)");
    client.call("ECHO end");
    while !shown.contains("\"end\"") {
        shown += &monitor.line();
    }
    assert!(!(shown + &server.log()).contains("hunter"));
}

#[test]
fn check_reads_the_certificates() {
    let pki = Pki::new();
    pki.issue("server", |it| it.not_after = rcgen::date_time_ymd(2001, 1, 1));
    let check = |more: &str| {
        let flags = format!("--bind 127.0.0.1 --port 0 --tls-port {} {}", free_port(), pki.flags());
        let mut command = Command::new(BINARY);
        let output = command.args(format!("{flags} {more} --check").split_whitespace()).output();
        output.map(|it| (it.status.success(), String::from_utf8(it.stdout).unwrap())).unwrap()
    };
    let ((passes, report), (still_passes, failure)) = (check(""), check("--tls-key-file /none"));
    assert!(passes && !still_passes, "{report}");
    assert_has(&report, "is not valid now");
    assert_has(&report, "can listen on TLS 127.0.0.1");
    assert_has(&failure, "error    TLS: cannot use the key file \"/none\"");
}

#[test]
fn info_and_the_list_of_clients_tell_of_tls() {
    let pki = Pki::new();
    pki.issue("server", |it| it.serial_number = Some(0xc0ffee.into()));
    let server = TlsServer::start(&pki, "--port 0");
    let mut client = server.tls_client();
    assert_eq!(client.number("tcp_port"), server.tls_port.into());
    assert_eq!(client.info("tls_server_cert_serial"), "C0FFEE");
    assert_eq!(client.info("tls_client_cert_serial"), "none");
    assert!(client.number("tls_ca_cert_expires_in_seconds") > 1_000_000);
    assert_has(&client.call("CLIENT INFO"), "transport=tls");
    assert_has(&client.call("CONFIG SET tls-key-file /none"), "Unable to update TLS configuration");
}

#[test]
fn a_certificate_logs_its_client_in_as_an_enabled_user() {
    let pki = Pki::new();
    let server = TlsServer::start(&pki, "--requirepass pw --tls-auth-clients-user CN");
    let (mut admin, who) = (server.client(), || server.tls_client().call("ACL WHOAMI"));
    admin.pipeline(["AUTH pw", "ACL SETUSER client off +acl ~mine +get"]);
    assert_has(&who(), "-NOAUTH");
    assert_has(&admin.call("ACL LOG"), "reason $8 tls-cert");
    admin.call("ACL SETUSER client on");
    let replies = server.tls_client().pipeline(["ACL WHOAMI", "GET mine", "GET other"]);
    assert_eq!(replies, ["$6 client", "$-1", "-NOPERM No permissions to access a key"]);

    admin.pipeline([
        "CONFIG SET tls-auth-clients-user URI",
        "ACL SETUSER spiffe://kv/second on +acl",
    ]);
    assert_eq!(who(), "$18 spiffe://kv/second");
    admin.call("CONFIG SET tls-auth-clients-user off");
    assert_has(&who(), "-NOAUTH");
    assert_eq!(admin.number("acl_access_denied_tls_cert"), 1);
}

#[test]
fn certificates_stay_where_they_are_when_dir_changes() {
    let (pki, elsewhere) = (Pki::new(), tempfile::TempDir::new().unwrap());
    let flags = pki.expand("--dir $ --tls-key-file server.key --enable-protected-configs yes");
    let server = TlsServer::start(&pki, &flags);
    let change = format!("CONFIG SET dir {}", elsewhere.path().display());
    assert_eq!(server.client().pipeline([&change, "CONFIG SET tls-auth-clients yes"]), ["+OK"; 2]);
}
