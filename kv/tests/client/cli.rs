//! `rdma-kv-cli`.

use std::fs::{self, File};
use std::io::{Read, Write};

use anyhow::Result;
use rdma_kv_benches::{Endpoint, Process};

use crate::{noise, ours, tool};

const CLI: &str = env!("CARGO_BIN_EXE_rdma-kv-cli");

crate::everywhere!();

fn cli(endpoint: Endpoint, args: &[&str], input: &[u8]) -> Result<Vec<u8>> {
    Process::spawn(&mut tool(CLI, endpoint, args), input)?.output()
}

fn exercise(endpoint: Endpoint) -> Result<()> {
    let value = noise(1_200_000);
    assert_eq!(cli(endpoint, &["-x", "SET", "large"], &value)?, b"OK\n");
    assert!(cli(endpoint, &["--raw", "GET", "large"], b"")? == [&value[..], b"\n"].concat());
    let input = b"SET 'a b' \"\\x00\"\n\nMGET \"a b\" none\r\nDECRBY n -2\nNOPE";
    let output = String::from_utf8(cli(endpoint, &["--no-raw"], input)?)?;
    assert!(
        output.starts_with("OK\n1) \"\\x00\"\n2) (nil)\n(integer) 2\n(error) ERR unknown"),
        "{output}"
    );
    Ok(())
}

#[test]
fn failures_name_their_cause() -> Result<()> {
    let server = ours(None, &[])?;
    let missing = Endpoint::Shm("/nonexistent/shm".as_ref());
    for (endpoint, args, input, cause) in [
        (missing, &["PING"][..], "", "/nonexistent/shm"),
        (server.tcp(), &["-e", "GET"], "", "wrong number of arguments"),
        (server.tcp(), &["-n", "99", "PING"], "", "DB index is out of range"),
        (server.tcp(), &[], "PING\nSET a 'b\nSET c d\n", "line 2: "),
    ] {
        let error = cli(endpoint, args, input.as_bytes()).unwrap_err().to_string();
        assert!(
            error.lines().skip(1).any(|line| line.starts_with("error: ") && line.contains(cause)),
            "{error}"
        );
    }
    assert_eq!(cli(server.tcp(), &["DBSIZE"], b"")?, b"0\n");
    Ok(())
}

#[test]
fn the_prompt_recalls_earlier_runs_but_no_password() -> Result<()> {
    let (server, home) = (ours(None, &[])?, tempfile::tempdir()?);
    let history = home.path().join("history");
    let converse = |steps: &[(&str, &str)]| -> Result<()> {
        let terminal = nix::pty::openpty(None, None)?;
        let mut command = tool(CLI, server.shm(), &[]);
        command.env("RDMA_KV_HISTORY", &history).env("TERM", "xterm");
        let mut child =
            command.stdin(terminal.slave.try_clone()?).stdout(terminal.slave).spawn()?;
        drop(command);
        let (mut screen, mut seen) = (File::from(terminal.master), Vec::new());
        for (keys, reply) in [&[("", "")], steps].concat() {
            screen.write_all(keys.as_bytes())?;
            // Keys that are typed before the next prompt would be dropped.
            while !String::from_utf8_lossy(&seen)
                .split_once(reply)
                .is_some_and(|(_, rest)| rest.contains("> "))
            {
                let mut chunk = [0; 256];
                let len = screen.read(&mut chunk)?;
                seen.extend(&chunk[..len]);
            }
            seen.clear();
        }
        screen.write_all(b"quit\r")?;
        assert!(child.wait()?.success());
        Ok(())
    };
    converse(&[("AUTH hunter2\r", "(error)"), ("INCR n\r", "(integer) 1")])?;
    // Two up: past `quit`.
    converse(&[("\x1b[A\x1b[A\r", "(integer) 2")])?;
    assert!(!fs::read_to_string(history)?.contains("hunter2"));
    Ok(())
}
