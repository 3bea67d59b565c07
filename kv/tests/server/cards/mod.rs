//! The server and the client on Soft-RoCE that behaves as a card does.
//!
//! The `cards` lane runs `each` under the profile of every family, and a module that is named after a
//! profile under that one. This process and all that it starts have `rdma-kv-cards` preloaded.

mod each;
mod efa;
mod iwarp;
mod nvidia;

use std::process::Command;
use std::{env, fs, process};

use rdma_kv::fabric::{Access, Region};

use crate::process::{BINARY, Server};
use crate::rdma::on_device;

const MIB: usize = 1 << 20;

fn card() -> String {
    env::var("RDMA_KV_CARD").expect("RDMA_KV_CARD names a profile")
}

fn has_windows() -> bool {
    card() == "nvidia"
}

fn start_as(command: Command, flags: &str) -> Server {
    Server::spawn(command, &format!("--bind * --protected-mode no --poll-mode sleep {flags}"))
        .ready()
}

fn start(flags: &str) -> Server {
    start_as(Command::new(BINARY), flags)
}

fn url(server: &Server) -> String {
    format!("rdma://{}", on_device(server.port))
}

fn region(len: usize) -> Region {
    Region::new(len, Access::READ | Access::WRITE).unwrap()
}

/// A call that would block on a card.
#[derive(Debug, PartialEq)]
struct Call {
    thread: String,
    name: String,
    number: usize,
}

/// The calls that a process has made so far.
fn journal(process: u32) -> Vec<Call> {
    let text = fs::read_to_string(env::temp_dir().join(format!("card-journal.{process}")));
    let text = text.expect("the process has rdma-kv-cards preloaded");
    let call = |line: &str| {
        let [thread, name, number] = line.split(' ').collect::<Vec<_>>().try_into().unwrap();
        Call { thread: thread.into(), name: name.into(), number: number.parse().unwrap() }
    };
    text.lines().map(call).collect()
}

fn own_journal() -> Vec<Call> {
    journal(process::id())
}

fn last(calls: &[Call], name: &str) -> usize {
    calls.iter().rfind(|call| call.name == name).expect(name).number
}
