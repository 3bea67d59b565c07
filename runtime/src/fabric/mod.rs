//! Queue pairs: reliable connections that send messages, and read and write a peer's memory.
//!
//! A [`Listener`] and [`QueuePair::connect`] make the two ends. Data leaves from, and is read into,
//! a [`Buffer`], which an operation owns until the device is done with it. A peer reaches only the
//! [`Region`]s that it holds a [`Grant`] for.
//!
//! ```no_run
//! use rdma_kv_runtime::fabric::{Access, Buffer, Listener, Options, Region};
//!
//! # async fn serve() -> std::io::Result<()> {
//! let listener = Listener::bind("rdma://192.0.2.1:7000".parse::<rdma_kv_runtime::fabric::Address>()?)?;
//! let peer = listener.accept().await?.accept(&Options::new()).await?;
//!
//! let page = Region::new(4096, Access::READ)?;
//! page.write(0, b"read me without my CPU");
//! let grant = peer.grant(&page).await?;
//! peer.send(Buffer::copy_of(&grant.remote().to_bytes())?).await.0?;
//!
//! peer.recv(&mut []).await?; // The peer says that it is done.
//! grant.revoke();
//! # Ok(())
//! # }
//! ```

mod address;
mod grant;
mod link;
mod listener;
mod memory;
mod options;
mod outcomes;
mod queue_pair;
mod usage;
mod verbs;

pub use self::address::Address;
pub use self::grant::{Grant, Remote};
pub use self::listener::{Incoming, Listener};
pub use self::memory::{Access, Buffer, Region};
pub use self::options::Options;
pub use self::queue_pair::{Message, QueuePair};
pub use self::usage::{Usage, usage};
pub use self::verbs::{Device, Port, devices};

/// What the fabrics keep for each core.
#[derive(Default)]
pub(crate) struct Local {
    verbs: verbs::Local,
}

fn invalid(message: String) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::InvalidInput, message)
}
