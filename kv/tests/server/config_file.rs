//! Starting from a configuration file, and writing it back.

use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use rdma_kv::Config;
use rustix::process::Signal;
use tempfile::TempDir;

use crate::client::Client;
use crate::process::{BINARY, PATIENCE, Server, assert_has, eventually, free_port, loopback};

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy");

fn on_file(path: &Path, flags: &str) -> Server {
    let mut command = Command::new(BINARY);
    command.arg(path);
    Server::spawn(command, flags)
}

fn write(dir: &TempDir, name: &str, text: &str) -> PathBuf {
    let path = dir.path().join(name);
    fs::write(&path, text).unwrap();
    path
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().mode() & 0o777
}

#[test]
fn includes_are_read_in_order_and_flags_override_them() {
    let dir = TempDir::with_prefix("[odd]").unwrap();
    write(&dir, "b.inc", "timeout 200\nmaxclients 20");
    write(&dir, "a.inc", "timeout 100\nmaxmemory 1gb\nhz 5");
    write(&dir, ".hidden.inc", "nonsense");
    let text = format!(
        "dir {:?}\ntimeout 1\ninclude *.inc\ninclude none/*\ndaemonize yes\nunixsocketgroup kv",
        dir.path()
    );
    let path = write(&dir, "kv.conf", &text);

    let mut command = Command::new(BINARY);
    command.arg(&path).args(["--unixsocketgroup", ""]);
    let server = Server::spawn(command, "--maxclients 30").ready();
    let mut client = server.client();
    assert_eq!(
        ["timeout", "maxmemory", "maxclients"].map(|it| client.setting(it)),
        ["200", "1073741824", "30"]
    );
    assert_eq!(client.info("config_file"), path.to_str().unwrap());
    assert_has(&server.log(), "these directives have no effect here: daemonize, hz\n");
    assert_has(&on_file(&path, "").failed(), "kv.conf:6: unixsocketgroup: ");

    symlink(&path, dir.path().join("c.inc")).unwrap();
    assert_has(&on_file(&path, "").failed(), "c.inc: it includes itself");
    assert_has(&on_file(Path::new("/dev/zero"), "").failed(), "larger than 16 MiB");
    assert_has(&on_file(&dir.path().join("absent"), "").failed(), "absent: No such file");
}

#[test]
fn a_dash_reads_standard_input() {
    let mut command = Command::new(BINARY);
    command.args(["-", "--check"]).stdin(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(b"port 0\nbnid ::1\n").unwrap();
    let said = child.wait_with_output().unwrap().stderr;
    assert_has(
        str::from_utf8(&said).unwrap(),
        "<stdin>:2: unknown setting \"bnid\": did you mean bind?",
    );
}

#[test]
fn a_rewrite_in_a_transaction_survives_a_restart() {
    let dir = TempDir::new().unwrap();
    let (real, link) =
        (write(&dir, "real", "# mine\nhz 5\ntimeout 100\n"), dir.path().join("link"));
    fs::set_permissions(&real, fs::Permissions::from_mode(0o640)).unwrap();
    symlink(&real, &link).unwrap();

    let server = on_file(&link, "--loglevel debug").ready();
    let (mut client, password) = (server.client(), "hunter2 \"'\\\r\nport 1 #é");
    client.call("MULTI");
    client.send(&[b"CONFIG", b"SET", b"timeout", b"200", b"requirepass", password.as_bytes()]);
    assert_eq!([client.reply(), client.call("CONFIG REWRITE")], ["+QUEUED", "+QUEUED"]);
    assert_eq!(client.call("EXEC"), "*2 +OK +OK");

    let text = fs::read_to_string(&real).unwrap();
    assert!(text.starts_with("# mine\nhz 5\ntimeout 200\n"), "{text}");
    assert!(!text.contains("rdma-"), "what the server worked out is left out: {text}");
    assert_eq!(
        (mode(&real), link.is_symlink(), fs::read_dir(&dir).unwrap().count()),
        (0o640, true, 2)
    );
    let again = Config::from_args([&link]).unwrap();
    assert_eq!(again.get("requirepass").unwrap(), password);
    assert_eq!(again.get("port").unwrap(), server.port.to_string());
    assert!(!server.log().contains("hunter2"));

    fs::remove_file(&link).unwrap();
    assert_eq!((client.call("CONFIG REWRITE").as_str(), mode(&link)), ("+OK", 0o600));
    drop(dir);
    assert_has(&client.call("CONFIG REWRITE"), "-ERR Rewriting config file: No such file");
    assert_has(&Server::start("").client().call("CONFIG REWRITE"), "without a config file");
}

#[test]
fn the_process_s_files_and_databases_follow_the_settings() {
    let mut server =
        Server::start("--pidfile pid --unixsocket sock --unixsocketperm 660 --databases 2");
    let (mut client, pid_file) = (server.client(), server.dir.path().join("pid"));
    assert_eq!(fs::read_to_string(&pid_file).unwrap(), client.info("process_id") + "\n");
    assert_eq!(mode(&server.dir.path().join("sock")), 0o660);
    assert_eq!(client.call("SELECT 1"), "+OK");
    for command in ["SELECT 2", "MOVE k 2", "COPY a b DB 2", "SWAPDB 0 2"] {
        assert_eq!(client.call(command), "-ERR DB index is out of range");
    }
    assert!(server.stop(Signal::TERM).success() && !pid_file.exists());
    assert_has(&Server::start("--pidfile absent/pid").log(), "cannot write the pidfile");
}

#[test]
fn the_log_follows_its_level_and_a_rotation() {
    let server = Server::spawn(Command::new(BINARY), "--logfile kv.log --loglevel warning --hz 1");
    let path = server.dir.path().join("kv.log");
    eventually("it listens", || Client::tcp(loopback(server.port)).is_ok());
    let mut client = server.client();
    assert_eq!(client.call("PING"), "+PONG");
    let log = fs::read_to_string(&path).unwrap();
    assert!(log.contains("no effect here: hz") && !log.contains("listening"), "{log}");

    fs::rename(&path, server.dir.path().join("kv.log.1")).unwrap();
    assert_eq!(client.call("CONFIG SET loglevel NOTICE"), "+OK");
    assert_eq!(client.call(&format!("CONFIG SET port {}", free_port())), "+OK");
    assert_has(&fs::read_to_string(&path).unwrap(), "no longer listening");
    assert_eq!(server.log(), "");
    assert_has(&Server::failure("--logfile absent/log"), "cannot open the logfile");
}

#[test]
fn the_sample_starts_and_tells_systemd() {
    let dir = TempDir::new().unwrap();
    let manager = UnixDatagram::bind(dir.path().join("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = Command::new(BINARY);
    command.arg(format!("{DEPLOY}/rdma-kv.conf")).env("NOTIFY_SOCKET", dir.path().join("notify"));
    let server = Server::spawn(command, "");
    let mut message = [0; 16];
    let len = manager.recv(&mut message).unwrap();
    assert_eq!(&message[..len], b"READY=1");
    assert_eq!(server.client().call("PING"), "+PONG");
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_valkey_s_stock_file_starts_and_is_rewritten() {
    let tree =
        PathBuf::from(env::var_os("RDMA_KV_VALKEY").expect("RDMA_KV_VALKEY names a Valkey tree"));
    let (dir, stock) =
        (TempDir::new().unwrap(), fs::read_to_string(tree.join("valkey.conf")).unwrap());
    let path = write(&dir, "valkey.conf", &stock);
    let server = on_file(&path, "--pidfile pid").ready();
    let log = server.log();
    assert_eq!(log.matches("no effect").count(), 1, "{log}");
    assert_has(&log, "jemalloc-bg-thread");

    assert_eq!(server.client().call("CONFIG REWRITE"), "+OK");
    let comments = |text: &str| text.lines().filter(|line| line.starts_with('#')).count();
    assert_eq!(comments(&fs::read_to_string(&path).unwrap()), comments(&stock) + 1);

    // Each server starts on what the other has written.
    let mut command = Command::new(tree.join("src/valkey-server"));
    command.arg(&path);
    let valkey = Server::spawn(command, "--io-threads 1").ready();
    assert_eq!(valkey.client().call("CONFIG REWRITE"), "+OK");
    assert_eq!(on_file(&path, "").ready().client().call("PING"), "+PONG");
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_every_setting_of_valkey_is_known() {
    let valkey = Server::valkey();
    let mut client = valkey.client();
    client.write("CONFIG GET *\r\n");
    let count: usize = client.line()[1..].parse().unwrap();
    assert!(count > 200);
    for _ in 0..count / 2 {
        let [name, value] = [(); 2].map(|()| String::from_utf8(client.bulk()).unwrap());
        if let Err(error) = Config::from_args([format!("--{name}"), value]) {
            assert!(!error.to_string().contains("unknown setting"), "{error}");
        }
    }
}
