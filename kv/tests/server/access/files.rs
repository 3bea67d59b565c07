//! Users in the configuration file and in the ACL file, and the settings that say where files go.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use super::{NO_KEY, log_in};
use crate::client::Client;
use crate::manual::snippet;
use crate::process::{BINARY, Server, assert_has, free_port, valkey_program};

/// Patterns that need quotes in one file, and must have none in the other.
const ODD_RULES: &str =
    r#"on >pw "~a\"b'\\\xff" ~#x ~y) %R~r &c* db=0,3 +@read -keys +select|3 (%W~w +set) ()"#;

fn on_file(program: impl AsRef<Path>, path: &Path) -> Server {
    let mut command = Command::new(program.as_ref());
    command.arg(path);
    Server::spawn(command, "").ready()
}

fn with_acl_file(path: &Path, flags: &str) -> String {
    format!("--aclfile {} {flags}", path.display())
}

#[test]
fn a_rewritten_file_has_the_users_and_no_password_of_theirs() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("kv.conf");
    fs::write(&path, "user kept on >mine ~k\nuser gone on\nuser changed off\n").unwrap();
    let server = on_file(BINARY, &path);
    let mut admin = server.client();
    let odd = format!("ACL SETUSER odd {ODD_RULES}");
    let changes =
        [&odd, "ACL DELUSER gone", "ACL SETUSER changed on >hunter2", "CONFIG SET requirepass old"];
    admin.pipeline(changes);
    assert_eq!(admin.pipeline(["ACL SETUSER default <old >new", "CONFIG REWRITE"]), ["+OK"; 2]);
    let text = fs::read_to_string(&path).unwrap();
    assert!(
        text.starts_with("user kept on >mine ~k\nuser changed on #") && !text.contains("hunter2")
    );

    let again = on_file(BINARY, &path);
    let replies = again.client().pipeline(["PING", "AUTH old", "AUTH new", "ACL LIST"]);
    assert!(replies[0].starts_with("-NOAUTH") && replies[1].starts_with("-WRONGPASS"));
    assert_eq!(replies[3], admin.call("ACL LIST"));
    assert_has(&again.log(), "requirepass has no effect");

    assert_eq!(admin.pipeline(["ACL SETUSER default nopass", "CONFIG REWRITE"]), ["+OK"; 2]);
    assert_eq!(on_file(BINARY, &path).client().call("PING"), "+PONG");
}

#[test]
fn a_user_that_is_given_as_a_flag_overrides_its_line() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("kv.conf");
    fs::write(&path, "user a on nopass +@all\n").unwrap();
    let mut command = Command::new(BINARY);
    command.arg(&path).args(["--user", "a on +get"]);
    let server = Server::spawn(command, "").ready();
    assert_has(&server.client().call("ACL LIST"), "user a on resetchannels -@all +get ");
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_each_server_starts_on_the_users_that_the_other_wrote() {
    let (dir, valkey) = (TempDir::new().unwrap(), valkey_program("valkey-server"));
    let path = dir.path().join("valkey.conf");
    fs::write(&path, "").unwrap();
    let theirs = on_file(&valkey, &path);
    assert_eq!(
        theirs.client().pipeline(["CONFIG SET requirepass pw", "CONFIG REWRITE"]),
        ["+OK"; 2]
    );
    assert_has(&fs::read_to_string(&path).unwrap(), "user default on #");

    let ours = on_file(BINARY, &path);
    let mut client = ours.client();
    assert_eq!(client.call("GET k"), "-NOAUTH Authentication required.");
    let requests = ["AUTH pw", &format!("ACL SETUSER odd {ODD_RULES}"), "CONFIG REWRITE"];
    assert_eq!(client.pipeline(requests), ["+OK"; 3]);
    let users = client.call("ACL LIST");
    assert_eq!(on_file(&valkey, &path).client().pipeline(["AUTH pw", "ACL LIST"])[1], users);

    let path = dir.path().join("users.acl");
    let starts: [fn(&str) -> Server; 2] = [Server::start, Server::valkey_with];
    for (writer, reader) in [(starts[0], starts[1]), (starts[1], starts[0])] {
        fs::write(&path, "").unwrap();
        let first = writer(&with_acl_file(&path, ""));
        let written = first.client().pipeline([requests[1], "ACL SAVE", "ACL LIST"]);
        assert_eq!(written[..2], ["+OK"; 2]);
        assert_eq!(reader(&with_acl_file(&path, "")).client().call("ACL LIST"), written[2]);
    }
}

#[test]
fn a_load_replaces_all_users_or_none() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("users.acl");
    fs::write(&path, "# ours\r\nuser a on nopass +get ~a\r\n\r\nuser b on nopass +get ~b").unwrap();
    let server = Server::start(&with_acl_file(&path, ""));
    let (mut admin, [mut a, mut b]) =
        (server.client(), ["a", "b"].map(|it| log_in(&server, it, "")));
    let users = admin.call("ACL LIST");
    for (last, reason) in [
        ("user c on hunter2", "users.acl:2: rule 2: Syntax error"),
        ("user c +nonsense", "users.acl:2: rule 1: Unknown command"),
        ("user c (>hunter2", "users.acl:2: rule 1: Unmatched parenthesis"),
        ("user a >hunter2", "users.acl:2: Duplicate user 'a'"),
        ("hunter2", "users.acl:2: a line is 'user'"),
        ("user c\0", "NUL bytes"),
    ] {
        fs::write(&path, format!("user a off\n{last}\n")).unwrap();
        for error in [admin.call("ACL LOAD"), Server::failure(&with_acl_file(&path, ""))] {
            assert!(error.contains(reason) && !error.contains("hunter2"), "{error}");
        }
    }
    fs::remove_file(&path).unwrap();
    assert_has(&admin.call("ACL LOAD"), "cannot read the ACL file");
    assert_eq!(admin.call("ACL LIST"), users);

    fs::write(&path, "user a on nopass +get ~b").unwrap();
    assert_eq!(admin.call("ACL LOAD"), "+OK");
    assert_eq!(a.pipeline(["GET a", "GET b"]), [NO_KEY, "$-1"]);
    assert!(b.is_closed());
}

#[test]
fn a_save_replaces_the_file_whole_or_leaves_it() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("users.acl");
    fs::write(&path, "").unwrap();
    let server = Server::start(&with_acl_file(&path, "--requirepass pw"));
    let mut admin = server.client();
    assert_has(&admin.call("PING"), "-NOAUTH");
    let old = fs::metadata(&path).unwrap();
    admin.pipeline(["AUTH pw", &format!("ACL SETUSER odd {ODD_RULES}")]);
    let users = admin.call("ACL LIST");
    assert_eq!(admin.pipeline(["ACL SAVE", "ACL LOAD", "ACL LIST"]), ["+OK", "+OK", &users]);
    let new = fs::metadata(&path).unwrap();
    assert!(new.ino() != old.ino() && new.mode() == old.mode());

    fs::remove_dir_all(dir.path()).unwrap();
    assert_has(&admin.call("ACL SAVE"), "trying to save the ACLs: No such file");
}

#[test]
fn a_user_line_with_a_mistake_stops_the_start() {
    assert_has(&Server::failure("--user a on +gte"), "user a: \"+gte\": Unknown command");
    assert_has(&Server::failure("--user a --aclfile f"), "either in the aclfile or in user lines");
    let server = Server::start("--user a +cluster|info --acl-pubsub-default allchannels");
    assert_has(&server.client().call("ACL LIST"), "user a off &* -@all +cluster|info");
}

#[test]
fn the_manual_s_users_have_the_rights_that_it_says() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("kv.conf");
    fs::write(&path, snippet("docs/access.md", "user default off")).unwrap();
    let server = on_file(BINARY, &path);
    let replies =
        server.client().pipeline(["PING", "AUTH web secret", "SET cart:1 x", "SET price:1 x"]);
    assert_eq!(replies, ["-NOAUTH Authentication required.", "+OK", "+OK", NO_KEY]);
}

#[test]
fn only_the_snapshot_moves_with_dir() {
    let (old, new) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    fs::write(old.path().join("users"), "user a on").unwrap();
    let flags = "--enable-protected-configs local --unixsocket socket --aclfile users";
    let mut server = Server::start(&format!("{flags} --dir {}", old.path().display()));
    let mut admin = server.client();
    for wrong in ["missing", "users", "''"] {
        assert_has(&admin.call(&format!("CONFIG SET dir {wrong} timeout 5")), "argument 'dir'");
    }
    assert_eq!(admin.setting("timeout"), "0");
    let change = format!("CONFIG SET dir {} dbfilename other.rdb", new.path().display());
    let rebind = format!("CONFIG SET port {}", free_port());
    assert_eq!(
        admin.pipeline([&change, "SET k v", "SAVE", "ACL LOAD", "ACL SAVE", &rebind]),
        ["+OK"; 6]
    );
    let files = fs::read_dir(new.path()).unwrap().map(|it| it.unwrap().file_name());
    assert_eq!(Vec::from_iter(files), ["other.rdb"]);
    assert_eq!(Client::unix(&old.path().join("socket")).call("PING"), "+PONG");
    assert!(server.stop(Signal::TERM).success());
}
