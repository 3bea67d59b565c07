//! A Valkey-compatible server on RDMA and TCP. It takes the flags of `rdma-kv-server`:
//!
//! ```text
//! cargo run --release --example kv -- --port 7000
//! ```

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    rdma_kv::Server::run(rdma_kv::Config::from_command_line())
}
