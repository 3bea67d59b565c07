//! Files that are torn, damaged, missing, or of the time before manifests.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use rdma_kv_protocol::resp::encode_command;
use tempfile::TempDir;

use super::{FOLDER, ON, after_kill, files, start_in};
use crate::process::{Server, assert_has};

fn encode(lines: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    lines.iter().for_each(|line| encode_command(&mut bytes, Vec::from_iter(line.split(' '))));
    bytes
}

fn increment(dir: &Path, number: usize) -> PathBuf {
    dir.join(FOLDER).join(format!("appendonly.aof.{number}.incr.aof"))
}

fn log_of(increments: &[&[u8]]) -> TempDir {
    let (dir, mut manifest) = (TempDir::new().unwrap(), String::new());
    fs::create_dir(dir.path().join(FOLDER)).unwrap();
    for (bytes, number) in increments.iter().zip(1..) {
        fs::write(increment(dir.path(), number), bytes).unwrap();
        manifest += &format!("file appendonly.aof.{number}.incr.aof seq {number} type i\n");
    }
    fs::write(dir.path().join(FOLDER).join("appendonly.aof.manifest"), manifest).unwrap();
    dir
}

/// What a server says as it refuses to start, which must change nothing.
fn refusal(dir: &TempDir, flags: &str) -> String {
    let contents = || {
        let entries = dir.path().join(FOLDER).read_dir().unwrap().flatten();
        BTreeMap::from_iter(entries.map(|it| (it.path(), fs::read(it.path()).unwrap())))
    };
    let before = contents();
    let log = Server::failure(&format!("{ON} --dir {} {flags}", dir.path().display()));
    assert_eq!(contents(), before);
    log
}

#[test]
fn a_torn_end_is_cut_off_and_never_leaves_half_a_transaction() {
    let (sound, torn) = (encode(&["SET a 1"]), encode(&["MULTI", "INCR a", "SET b 22", "EXEC"]));
    for (len, zeros) in (1..torn.len()).step_by(4).zip([0, 0, 5000].into_iter().cycle()) {
        let bytes = [&sound, &torn[..len], &vec![0; zeros]].concat();
        // An empty file may follow it.
        let mut server = start_in(log_of(&[&bytes[..], b""][..1 + len % 2]), "");
        let cut = format!("cutting off {} bytes, from offset {} on", len + zeros, sound.len());
        assert_has(&server.log(), &cut);
        assert_eq!(fs::read(increment(server.dir.path(), 1)).unwrap(), sound);
        assert_eq!(server.client().pipeline(["MGET a b", "INCR a"]), ["*2 $1 1 $-1", ":2"]);
        if len < 8 {
            assert_eq!(after_kill(&mut server, "").client().call("GET a"), "$1 2");
        }
    }
    let log = refusal(&log_of(&[&[&sound, &torn[..20]].concat()]), "--aof-load-truncated no");
    assert_has(&log, "1.incr.aof\": at offset 27: it ends within a write (aof-load-truncated yes");
}

#[test]
fn damage_in_the_middle_stops_the_start_with_the_file_and_the_offset() {
    let command = |line| encode(&[line]);
    let cases: [(&[u8], &str); 12] = [
        (b"garbage\r\n", "no command starts there"),
        (b"\0\0\0\0", "no command starts there"),
        (b"*2\r\n$3\r\nDEL\r\n$2\r\na\r\n", "Protocol error: invalid CRLF"),
        (b"*2\r\n$3\r\nDEL\r\n$99999999999\r\na\r\n", "the command there claims the rest"),
        (b"*2\r\n$3\r\nDEL\r\n$31\r\na\r\n", "the command there claims the rest"),
        (&command("SXT a 1"), "its SXT command failed here: ERR unknown command"),
        (&command("SET a"), "its SET command failed here: ERR wrong number"),
        (&command("SET a 1 PXAT soon"), "its SET command failed here: ERR value is not"),
        (&command("RESTORE a 0 junk REPLACE"), "its RESTORE command failed here: ERR DUMP payload"),
        (&command("SELECT 99"), "its SELECT command failed here: ERR DB index is out of range"),
        (&command("SHUTDOWN"), "its SHUTDOWN command failed here: it is not run from a file"),
        (&command("EXEC"), "a transaction ends that has not started"),
    ];
    let sound = command("SET a 1");
    for (damage, reason) in cases {
        let log = refusal(&log_of(&[&sound, &[&sound, damage, &sound].concat()]), "");
        assert_has(&log, &format!("appendonly.aof.2.incr.aof\": at offset 27: {reason}"));
    }
    let log = refusal(&log_of(&[&sound[..20], &sound]), "");
    assert_has(&log, "1.incr.aof\": at offset 0: it ends within a write, but is not the last file");
}

#[test]
fn a_file_that_is_missing_or_a_damaged_base_stops_the_start() {
    let server = Server::start("");
    server.client().call("SET key value");
    super::rewrite(&mut server.client());
    let changed = |name: &str, change: fn(&Path)| {
        let dir = super::copy_of_log(&server);
        change(&dir.path().join(FOLDER).join(format!("appendonly.aof.{name}")));
        refusal(&dir, "")
    };
    let remove = |path: &Path| fs::remove_file(path).unwrap();
    assert_has(&changed("1.base.rdb", remove), "1.base.rdb\": No such file");
    assert_has(&changed("manifest", remove), "it is missing, but \"appendonly.aof.1.base.rdb\" is");
    assert_has(&changed("manifest", |it| fs::write(it, "file").unwrap()), "manifest\": line 1: ");
    let shorten = |path: &Path| fs::write(path, &fs::read(path).unwrap()[..30]).unwrap();
    assert_has(&changed("1.base.rdb", shorten), "1.base.rdb\": ");
    // A base in this format is never torn, since it is synced before it is listed.
    assert_has(&changed("1.base.rdb", |it| fs::write(it, "").unwrap()), "1.base.rdb\": ");
}

#[test]
fn a_single_file_loads_with_or_without_a_snapshot_in_front_and_moves_into_the_folder() {
    let source = Server::start("");
    source.client().pipeline(["SET a 10", "SAVE"]);
    let snapshot = fs::read(source.dir.path().join("dump.rdb")).unwrap();
    for (front, is_half_moved) in [(&snapshot, false), (&encode(&["SET a 10"]), true)] {
        let dir = TempDir::new().unwrap();
        fs::write(dir.path().join("appendonly.aof"), [&front[..], &encode(&["INCR a"])].concat())
            .unwrap();
        if is_half_moved {
            let folder = dir.path().join(FOLDER);
            fs::create_dir(&folder).unwrap();
            fs::write(folder.join("appendonly.aof.manifest"), "file appendonly.aof seq 1 type b\n")
                .unwrap();
        }
        let mut server = start_in(dir, "");
        assert_eq!(server.client().call("INCR a"), ":12");
        assert!(!server.dir.path().join("appendonly.aof").exists());
        assert_eq!(
            files(&server),
            ["", ".1.incr.aof", ".manifest"].map(|it| format!("appendonly.aof{it}"))
        );
        assert_eq!(after_kill(&mut server, "").client().call("GET a"), "$2 12");
    }
}
