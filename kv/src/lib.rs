//! A Valkey-compatible server for RDMA and TCP, and the thread-per-core runtime that it runs on.
//!
//! [`Server::run`] is a whole program. [`Server::start`] puts a server inside yours:
//!
//! ```no_run
//! use rdma_kv::{Config, Server, signal::Signal};
//!
//! #[rdma_kv::main(cores = 2)]
//! async fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     let mut config = Config::default();
//!     config.set("port", "7000")?;
//!     let server = Server::start(config).await?;
//!     Signal::interrupt()?.recv().await?;
//!     server.shutdown().await?;
//!     Ok(())
//! }
//! ```
//!
//! [`client`] talks to it, and to Valkey. Everything in [`rdma_kv_runtime`] is also here, under the same name.

// The modules are in floors, lowest first. Each may use only those that are declared before it, which
// `scripts/lib/floors` checks. A lower floor that needs a higher one to act sends it a request, or
// returns a value that says so.

// 1. The settings, and the patterns and users that they hold.
mod glob;

mod users;

mod config;

// 2. A client's input and replies.
mod buffer;

// 3. What all cores share.
mod shared;

// 4. The commands.
mod command;

// 5. The tasks. A replica is a connection that has asked for the stream of writes.
mod bus;
mod connection;
mod migration;
mod persistence;
mod replication;

// 6. The server, which starts and stops them.
mod server;

#[doc(inline)]
pub use rdma_kv_client as client;
#[doc(no_inline)]
pub use rdma_kv_client::Client;
pub use rdma_kv_macros::{kv_main as main, kv_test as test};
pub use rdma_kv_runtime::*;

#[cfg(fuzzing)]
pub use self::config::properties::check_config;
pub use self::config::{Config, ConfigError};
#[cfg(fuzzing)]
pub use self::persistence::check_log;
pub use self::server::Server;

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../../docs/client.md")]
struct ClientManual;

#[cfg(doctest)]
#[doc = include_str!("../../docs/large-values.md")]
struct LargeValuesManual;

const VERSION: &str = env!("CARGO_PKG_VERSION");
