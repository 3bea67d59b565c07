//! The snippets of the README and the manual. Those in Rust are documentation tests instead.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rdma_kv::Config;

use crate::process::{BINARY, Server, assert_has};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// Each fenced block of a page, with its language.
fn blocks(page: &Path) -> Vec<(String, String)> {
    let text = fs::read_to_string(page).unwrap();
    let fenced = text.split("```").skip(1).step_by(2).map(|it| it.split_once('\n').unwrap());
    fenced.map(|(language, body)| (language.into(), body.into())).collect()
}

/// The block of `page` that contains `part`.
pub(crate) fn snippet(page: &str, part: &str) -> String {
    blocks(&root().join(page)).into_iter().find(|block| block.1.contains(part)).unwrap().1
}

/// Every shell command that starts with one of `programs`, without its comment.
fn commands(programs: &[&str]) -> Vec<String> {
    let docs = fs::read_dir(root().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = docs.chain(["README.md", "CONTRIBUTING.md"].map(|page| root().join(page)));
    let pages = pages.filter(|page| page.extension().is_some_and(|it| it == "md"));
    let mut found = Vec::new();
    for (_, body) in pages.flat_map(|page| blocks(&page)).filter(|block| block.0 == "sh") {
        let lines = body.lines().map(|line| line.split(" #").next().unwrap().trim());
        found.extend(
            lines.filter(|it| programs.iter().any(|name| it.starts_with(name))).map(String::from),
        );
    }
    assert!(!found.is_empty(), "no snippet runs {programs:?}");
    found
}

/// Runs `line` in `dir`, with our programs on the path.
fn shell(line: &str, dir: &Path) -> String {
    let programs = PathBuf::from(BINARY).with_file_name("");
    let path = format!("{}:{}", programs.display(), std::env::var("PATH").unwrap());
    let output = Command::new("bash")
        .args(["-c", line])
        .env("PATH", path)
        .current_dir(dir)
        .output()
        .unwrap();
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The addresses and CPUs that they name are not this machine's, so none of these servers starts.
#[test]
fn the_server_takes_every_command_line_and_the_sample_file() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("valkey.conf");
    let sample = snippet("docs/configuration.md", "# A comment");
    fs::write(&file, sample.replace("/etc/rdma-kv", dir.path().to_str().unwrap())).unwrap();
    for line in commands(&["rdma-kv-server ", "scripts/serve "]) {
        let flags = line.split_once(' ').unwrap().1.replace("- < ", "").replace("--check", "");
        let words = shell(&format!("printf '%s\\n' {flags}"), dir.path());
        let word = |word| if str::ends_with(word, ".conf") { file.to_str().unwrap() } else { word };
        let config = Config::from_args(words.lines().map(word)).expect(&line);
        assert_eq!(config.get("requirepass").unwrap() == "two words!", line.contains(".conf"));
    }
}

#[test]
fn the_tools_take_every_command_line() {
    let server = Server::start("--shmsocket rdma-kv.shm");
    fs::write(server.dir.path().join("chunk.bin"), "bytes").unwrap();
    for line in commands(&["rdma-kv-cli ", "rdma-kv-bench ", "scripts/cli "]) {
        let line = line
            .replace("scripts/cli", "rdma-kv-cli")
            .replace("--rdma -h 192.0.2.1", "--shm rdma-kv.shm");
        assert_has(&line, "--shm rdma-kv.shm");
        shell(&line, server.dir.path());
    }
    assert_eq!(server.client().call("GET chunk"), "$5 bytes");
}

/// These change the machine or take minutes.
#[test]
fn every_other_command_parses_and_names_files_and_flags_that_exist() {
    for line in commands(&[""]) {
        shell(&format!("set -n\n{line}"), root());
        let words = Vec::from_iter(line.split([' ', '(', ')', '"']));
        let is_ours = |word: &&&str| {
            ["scripts/", "benches/", "deploy/"].iter().any(|it| word.starts_with(it))
        };
        for path in words.iter().filter(is_ours) {
            let text = fs::read_to_string(root().join(path)).expect(&line);
            let flags =
                words.iter().filter(|word| word.starts_with("--") && *path == "benches/compare");
            flags.for_each(|flag| assert_has(&text, flag));
        }
    }
}
