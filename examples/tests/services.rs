//! Runs the examples as a user would, on each fabric.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use rdma_kv::Client;
use rdma_kv_benches::{Process, Server};

macro_rules! on_each_fabric {
    ($($example:ident),+) => {$(
        mod $example {
            use super::*;

            #[test]
            fn over_shm() -> Result<()> {
                $example(None)
            }

            #[test]
            #[ignore = "needs an RDMA device"]
            fn over_rdma() -> Result<()> {
                let address = env::var("RDMA_KV_TEST_ADDR").context("RDMA_KV_TEST_ADDR must be set")?;
                $example(Some(address.parse()?))
            }
        }
    )+};
}

on_each_fabric!(echo, remote_file, embedded, clients_of_kv);

type Device = Option<std::net::IpAddr>;

fn echo(device: Device) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let (_server, address) = serve("echo", device, folder.path(), &[])?;
    let longest = "x".repeat(4096);
    // More clients than one, since each goes to the next core.
    for words in [&["hello", "world"][..], &["", &longest], &["again"]] {
        let printed = run("echo", &[&["send", &address], words].concat())?;
        assert_eq!(String::from_utf8(printed)?, words.join("\n") + "\n");
    }
    Ok(())
}

fn remote_file(device: Device) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let contents: Vec<u8> = (0..50_000u32).flat_map(u32::to_be_bytes).collect();
    let path = folder.path().join("file");
    fs::write(&path, &contents)?;
    let (_server, address) = serve("remote_file", device, folder.path(), &[&path])?;
    let read = |offset: usize, len: usize| {
        run("remote_file", &["read", &address, &offset.to_string(), &len.to_string()])
    };

    let refusal = read(199_999, 2).unwrap_err().to_string();
    assert!(refusal.contains("the file has only 200000 bytes"), "{refusal}");
    for (offset, len) in [(0, 200_000), (70_001, 65_537), (199_999, 1)] {
        assert!(read(offset, len)? == contents[offset..][..len], "{len} bytes at {offset}");
    }
    Ok(())
}

fn embedded(device: Device) -> Result<()> {
    let server = Server::start(example("embedded")?.args(Server::WITH_SHM), device)?;
    let url = if device.is_some() { server.endpoint() } else { server.shm() }.url();
    server.process().wait_for("a second of uptime", || {
        let uptime =
            rdma_kv::block_on(async { Client::connect(&url).await?.get("uptime").await })??;
        Ok(uptime.filter(|seconds| seconds[..] != *b"0"))
    })?;
    server.process().interrupt()?;
    assert_eq!(server.process().first_line()?, "the server has stopped");
    Ok(())
}

fn clients_of_kv(device: Device) -> Result<()> {
    let server = Server::start(example("kv")?.args(Server::WITH_SHM), device)?;
    let url = if device.is_some() { server.endpoint() } else { server.shm() }.url();
    for (name, expected) in [
        ("client", "the greeting starts with hell\n100 visits\n"),
        ("client_from_tokio", "8 workers"),
        ("kv_cache", "stored and fetched 8 chunks"),
    ] {
        let printed = String::from_utf8(run(name, &[&url])?)?;
        assert!(printed.starts_with(expected), "{name}: {printed}");
    }
    Ok(())
}

/// Starts `NAME serve ADDRESS ARGS`, and returns the address that it says it listens on.
fn serve(name: &str, device: Device, folder: &Path, args: &[&Path]) -> Result<(Process, String)> {
    let address = match device {
        Some(ip) => format!("rdma://{ip}:0"),
        None => format!("shm://{}", folder.join("socket").display()),
    };
    let server = Process::spawn(example(name)?.args(["serve", &address]).args(args), b"")?;
    let line = server.first_line()?;
    let address = line.strip_prefix("listening on ").with_context(|| format!("it said {line}"))?;
    Ok((server, address.into()))
}

fn run(name: &str, args: &[&str]) -> Result<Vec<u8>> {
    Process::spawn(example(name)?.args(args), b"")?.output()
}

/// Cargo builds the examples with a package's tests, but has no variable that says where.
fn example(name: &str) -> Result<Command> {
    let path = env::current_exe()?.with_file_name("../examples").join(name);
    ensure!(path.exists(), "{name} is not built: run cargo test without --test");
    Ok(Command::new(path))
}
