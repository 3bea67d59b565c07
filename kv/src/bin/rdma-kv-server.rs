//! The server. `--help` lists its settings.

use std::process::ExitCode;

use rdma_kv::{Config, Server};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    Server::run(Config::from_command_line())
}
