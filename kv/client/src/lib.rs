//! A client for this server and for Valkey, over RDMA, shared memory, TCP, TLS and Unix sockets.
//!
//! ```no_run
//! use rdma_kv_client::{Client, Command};
//!
//! #[rdma_kv_runtime::main(cores = 1)]
//! async fn main() -> Result<(), rdma_kv_client::Error> {
//!     let client = Client::connect("rdma://192.0.2.1:6379").await?;
//!     client.set("greeting", "hello").await?;
//!
//!     // Calls that are in flight together share one write.
//!     let (greeting, visits) = futures::try_join!(client.get("greeting"), client.incr_by("visits", 1))?;
//!     let length: i64 = client.call(Command::new("STRLEN").arg("greeting")).await?;
//!     println!("{greeting:?} has {length} bytes, on visit {visits}");
//!     Ok(())
//! }
//! ```
//!
//! | Type | Use it for |
//! |---|---|
//! | [`Client`] | Any number of tasks on one core. It pipelines, times out and reconnects. |
//! | [`SendClient`] | The same from any thread or executor, such as tokio's. |
//! | [`Connection`] | What needs a connection to itself, such as `WATCH` and blocking commands. |
//! | [`Subscriber`] | Published messages. |
//!
//! Given the address of one node of a cluster, all but [`Connection`] [reach the whole of it](Client#clusters).
//!
//! It knows nothing of the server, the store or Lua, and compiles none of them. The crate
//! `rdma-kv-client` and the module `rdma_kv::client` are the same.

#![forbid(unsafe_code)]

mod batch;
mod calls;
mod client;
mod cluster;
mod command;
mod connection;
mod convert;
mod direct;
mod driver;
mod error;
mod grants;
mod landing;
mod link;
mod lookup;
mod node;
mod options;
mod patience;
mod receipt;
mod route;
mod send_client;
mod shareable;
mod shipment;
mod subscriber;
mod tls;
mod traffic;
mod transport;
mod typed;
mod url;

pub use bytes::Bytes;
pub use rdma_kv_protocol::resp::{Value, Version};

pub use self::batch::{Batch, Transfer};
pub use self::client::Client;
// For the command line, and no part of the stable API.
#[doc(hidden)]
pub use self::cluster::{Chase, Redirect, enter_cluster};
pub use self::command::{Command, ToArg};
pub use self::connection::Connection;
pub use self::convert::FromValue;
pub use self::error::{Error, Result};
pub use self::grants::{LastingGrant, SendGrant};
pub use self::node::Node;
pub use self::options::Options;
pub use self::send_client::SendClient;
pub use self::shipment::SetOptions;
pub use self::subscriber::{Message, Subscriber, Topic};
pub use self::tls::TlsOptions;
pub use self::traffic::Traffic;
// For a replica's link to its primary and for valkey-py, and no part of the stable API.
#[doc(hidden)]
pub use self::transport::open_stream;
