//! Queue pairs: reliable connections that send messages, and read and write a peer's memory.
//!
//! A [`Listener`] and [`QueuePair::connect`] make the two ends. Data leaves from, and is read into,
//! a [`Buffer`], which an operation owns until the device is done with it. A peer reaches only the
//! [`Region`]s that it holds a [`Grant`] for.
//!
//! There are two fabrics, and the [`Address`] picks one. *RDMA* needs a device. *shm* connects
//! processes on one host through shared memory, with no system call while both sides poll. They
//! behave alike, but for one thing: a process keeps whatever it has mapped, so over shm a peer that
//! ignores the protocol can read a region that it may write, and can go on using a revoked one.
//! Over shm, [the program's own memory](Region::from_raw_parts) can be granted only to a process of the
//! same user.
//!
//! ```no_run
//! use rdma_kv_runtime::fabric::{Access, Address, Buffer, Listener, Options, Region};
//!
//! # async fn serve() -> std::io::Result<()> {
//! let listener = Listener::bind("rdma://192.0.2.1:7000".parse::<Address>()?)?;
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
mod bounce;
#[cfg(feature = "faults")]
#[doc(hidden)]
pub mod faults;
mod grant;
mod link;
mod listener;
pub(crate) mod memory;
mod options;
mod outcomes;
mod queue_pair;
mod shm;
mod usage;
mod verbs;

pub use self::address::Address;
pub use self::grant::{Grant, Remote};
pub use self::listener::{Incoming, Listener};
pub use self::memory::{Access, Buffer, Region};
pub use self::options::Options;
pub use self::queue_pair::{Message, QueuePair};
pub use self::usage::{Usage, can_spare, locked_memory_limit, usage};
pub use self::verbs::{Device, Port, devices};

/// What the fabrics keep for each core.
#[derive(Default)]
pub(crate) struct Local {
    verbs: verbs::Local,
    shm: shm::Local,
}

fn invalid(message: String) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::InvalidInput, message)
}
