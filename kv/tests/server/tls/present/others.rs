//! Other people's TLS: OpenSSL's tools, and libraries that were written for Valkey.

use std::env;
use std::path::Path;
use std::process::Command;

use rdma_kv_benches::Process;

use super::{Pki, TlsServer};
use crate::manual::snippet;
use crate::process::assert_has;

/// All that it prints.
fn openssl(pki: &Pki, args: &str, input: &str) -> String {
    let mut command = Command::new("openssl");
    command.current_dir(pki.path("")).args(args.split_whitespace());
    let process = Process::spawn(&mut command, input.as_bytes()).unwrap();
    process.finish().unwrap();
    process.report("printed:")
}

fn s_client(pki: &Pki, server: &TlsServer, flags: &str) -> String {
    let common = "s_client -brief -ign_eof -verify_return_error -CAfile ca.crt";
    let args = format!("{common} -connect 127.0.0.1:{} {flags}", server.tls_port);
    openssl(pki, &args, "PING\r\nQUIT\r\n")
}

#[test]
#[ignore = "needs openssl"]
fn host_s_client_gets_what_the_settings_allow() {
    let pki = Pki::new();
    let server = TlsServer::start(&pki, "");
    for version in ["-tls1_2", "-tls1_3"] {
        let said = s_client(&pki, &server, &format!("{version} -cert client.crt -key client.key"));
        assert!(said.contains("+PONG\r\n+OK") && !said.contains(":error:"), "{said}");
        let said = s_client(&pki, &server, version);
        assert!(said.contains("alert") && !said.contains("PONG"), "{said}");
    }
    let (aes, chacha) = ("ECDHE-ECDSA-AES128-GCM-SHA256", "ECDHE-ECDSA-CHACHA20-POLY1305");
    let both = &*format!("-tls1_2 -cipher {aes}:{chacha}");
    for (settings, flags, expected) in [
        ("tls-auth-clients no", "-tls1_2", "+PONG"),
        ("tls-protocols TLSv1.3", "-tls1_2", "alert protocol version"),
        ("tls-ciphersuites TLS_AES_128_GCM_SHA256", "", "Ciphersuite: TLS_AES_128_GCM_SHA256"),
        ("tls-protocols tlsv1.2", "", "Protocol version: TLSv1.2"),
        ("tls-ciphers CHACHA20:AES128", both, &format!("Ciphersuite: {aes}")),
        ("tls-prefer-server-ciphers yes", both, &format!("Ciphersuite: {chacha}")),
        ("tls-ciphers DEFAULT:!CHACHA20:!AES128", both, "alert handshake failure"),
    ] {
        assert_eq!(server.client().call(&format!("CONFIG SET {settings}")), "+OK");
        assert_has(&s_client(&pki, &server, flags), expected);
    }
}

#[test]
#[ignore = "needs openssl"]
fn host_the_files_that_openssl_makes_are_used_or_explained() {
    let pki = Pki::new();
    let server = TlsServer::start(&pki, "");
    let (make, mut client) = (|args| openssl(&pki, args, ""), server.client());
    let mut set = |settings| client.call(&pki.expand(&format!("CONFIG SET {settings}")));

    // One self-signed certificate for everything, with an encrypted RSA key.
    make("req -x509 -newkey rsa:2048 -subj /CN=kv -passout pass:pw -keyout rsa.key -out ca.crt");
    let files = "tls-cert-file $/ca.crt tls-key-file $/rsa.key";
    assert_has(&set(files), "rsa.key\": it is encrypted, and no password is given");
    let wrong = set("tls-key-file $/rsa.key tls-key-file-pass hunter2");
    assert!(wrong.contains("the password is wrong") && !wrong.contains("hunter2"), "{wrong}");
    assert_eq!(set("tls-cert-file $/ca.crt tls-key-file $/rsa.key tls-key-file-pass pw"), "+OK");
    assert_has(&s_client(&pki, &server, "-cert ca.crt -key rsa.key -pass pass:pw"), "+PONG");

    let mut cli = Command::new(env!("CARGO_BIN_EXE_rdma-kv-cli"));
    let flags = format!("-p {} --tls --insecure --cert ca.crt --key rsa.key", server.tls_port);
    cli.current_dir(pki.path("")).args(flags.split(' ')).args(["--key-pass", "pw", "PING"]);
    assert_eq!(cli.output().unwrap().stdout, b"PONG\n");

    make("rsa -in rsa.key -passin pass:pw -traditional -aes256 -passout pass:pw -out legacy.key");
    assert_has(&set("tls-key-file $/legacy.key"), "legacy format");
    make("pkcs8 -topk8 -in legacy.key -passin pass:pw -passout pass:pw -out new.key");
    assert_eq!(set("tls-key-file $/new.key"), "+OK");
    make("rsa -in rsa.key -passin pass:pw -traditional -out plain.key");
    assert_eq!(set("tls-key-file $/plain.key"), "+OK");

    make("rehash .");
    assert_eq!(set("tls-ca-cert-file '' tls-ca-cert-dir $"), "+OK");
    assert_has(&s_client(&pki, &server, "-cert ca.crt -key plain.key"), "+PONG");
}

#[test]
#[ignore = "needs openssl"]
fn host_the_manuals_certificates_work() {
    let pki = Pki::new();
    let mut shell = Command::new("bash");
    shell.current_dir(pki.path("")).args(["-ec", &snippet("docs/tls.md", "openssl req")]);
    Process::spawn(&mut shell, b"").unwrap().output().unwrap();
    let server = TlsServer::start(&pki, "");
    let example =
        snippet("docs/tls.md", "$ rdma-kv-cli").replace("6380", &server.tls_port.to_string());
    let (command, printed) = example.split_once('\n').unwrap();
    let mut cli = Command::new(env!("CARGO_BIN_EXE_rdma-kv-cli"));
    cli.current_dir(pki.path("")).args(command.split(' ').skip(2));
    assert_eq!(Process::spawn(&mut cli, b"").unwrap().output().unwrap(), printed.as_bytes());
}

fn run_session(interpreter: &str, script: &str) {
    let folder = env::var_os("RDMA_KV_LIBRARIES").expect("what scripts/libraries prints");
    let (folder, pki) = (Path::new(&folder), Pki::new());
    let script =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/server/tls/present").join(script);
    for (mode, identity, expected) in
        [("yes", "client", "done\n"), ("yes", "", "refused\n"), ("no", "", "done\n")]
    {
        let server = TlsServer::start(&pki, &format!("--tls-auth-clients {mode}"));
        let mut command = Command::new(interpreter);
        command
            .env("PYTHONPATH", folder.join("python"))
            .env("NODE_PATH", folder.join("node_modules"));
        command
            .current_dir(pki.path(""))
            .arg(&script)
            .args([&server.tls_port.to_string(), identity]);
        let output = Process::spawn(&mut command, b"").unwrap().output().unwrap();
        assert_eq!(String::from_utf8(output).unwrap(), expected);
    }
}

#[test]
#[ignore = "needs valkey-py"]
fn host_valkey_py_has_a_session() {
    run_session("python3", "session.py");
}

#[test]
#[ignore = "needs ioredis"]
fn host_ioredis_has_a_session() {
    run_session("node", "session.js");
}
