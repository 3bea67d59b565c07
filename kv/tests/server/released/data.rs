//! Snapshots and `DUMP` payloads that a release has stored.
//!
//! A release's folder has `commands.txt`, and what the release made of those commands: `dump.rdb`, and
//! in `restore.txt` a `RESTORE` of each key's payload.

use std::path::{Path, PathBuf};
use std::{env, fs};

use super::{Build, release};
use crate::data::{contents, populate_classic};
use crate::process::{Server, eventually};

fn folders() -> Vec<PathBuf> {
    let here = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/server/released");
    let paths = fs::read_dir(here).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.is_dir()).collect()
}

fn having_run(build: Build, commands: &Path) -> Server {
    let server = build.server("");
    let replies = server.client().pipeline(fs::read_to_string(commands).unwrap().lines());
    assert_eq!(replies.iter().find(|reply| reply.starts_with('-')), None);
    server
}

/// Today's server, started on a copy of the snapshot in `folder`.
fn having_loaded(folder: &Path) -> Server {
    let copy = tempfile::tempdir().unwrap();
    fs::copy(folder.join("dump.rdb"), copy.path().join("dump.rdb")).unwrap();
    let server = Build::Today.server(&format!("--dir {}", copy.path().display()));
    let mut client = server.client();
    eventually("it has loaded", || client.info("loading") == "0");
    server
}

/// Writes `dump.rdb` and `restore.txt` in the server's directory.
fn store(server: &Server) -> &Path {
    let quote = |bytes: &[u8]| format!("\"{}\"", bytes.escape_ascii());
    let (mut client, mut lines) = (server.client(), String::new());
    for db in 0..16 {
        client.call(&format!("SELECT {db}"));
        client.send(&[b"KEYS", b"*"]);
        let count = client.line()[1..].parse().unwrap();
        let mut keys = Vec::from_iter((0..count).map(|_| quote(&client.bulk())));
        keys.sort();
        lines.extend(keys.first().map(|_| format!("SELECT {db}\n")));
        for key in keys {
            let deadline = client.call(&format!("PEXPIRETIME {key}")).replace("-1", "0");
            client.write(format!("DUMP {key}\r\n"));
            let payload = quote(&client.bulk());
            lines += &format!("RESTORE {key} {} {payload} ABSTTL\n", &deadline[1..]);
        }
    }
    fs::write(server.dir.path().join("restore.txt"), lines).unwrap();
    assert_eq!(client.call("SAVE"), "+OK");
    server.dir.path()
}

#[test]
fn what_each_release_stored_opens_whole() {
    assert!(!folders().is_empty());
    for folder in folders() {
        let expected = contents(&having_run(Build::Today, &folder.join("commands.txt")));
        let restored = having_run(Build::Today, &folder.join("restore.txt"));
        for server in [having_loaded(&folder), restored] {
            assert_eq!(contents(&server), expected, "{}", folder.display());
            // `contents` reads text, so it cannot tell these bytes from others.
            let mut client = server.client();
            client.send(&[b"GET", b"\x80\xff"]);
            assert_eq!(client.bulk(), b"\x00\x80\xff\r\n");
        }
    }
}

/// With `RDMA_KV_BLESS=1`, this makes the files of a new release's folder.
#[test]
#[ignore = "needs an earlier release: set RDMA_KV_RELEASE"]
fn the_stored_files_are_the_releases_own() {
    let name = release().file_name().unwrap().to_str().unwrap().to_owned();
    let is_its = |folder: &PathBuf| folder.ends_with(name.split('-').next().unwrap());
    let folder = folders().into_iter().find(is_its).expect("the release has a folder");
    let server = having_run(Build::Released, &folder.join("commands.txt"));
    let stored = store(&server);
    if env::var_os("RDMA_KV_BLESS").is_some() {
        for file in ["dump.rdb", "restore.txt"] {
            fs::copy(stored.join(file), folder.join(file)).unwrap();
        }
    }
    // The order of keys and members differs from run to run, so the bytes cannot be compared.
    assert_eq!(contents(&having_loaded(&folder)), contents(&having_loaded(stored)));
}

/// These sizes would be too much to keep in the repository.
#[test]
#[ignore = "needs an earlier release: set RDMA_KV_RELEASE"]
fn a_snapshot_with_large_values_opens_whole() {
    let server = Build::Released.server("");
    populate_classic(&server, 3);
    assert_eq!(server.client().call("SAVE"), "+OK");
    assert_eq!(contents(&having_loaded(server.dir.path())), contents(&server));
}
