//! Misuse that must not compile. `scripts/test doc` checks the error codes too.
//!
//! A buffer cannot be touched while an operation has it:
//!
//! ```compile_fail,E0382
//! # use rdma_kv_runtime::fabric::*;
//! async fn misuse(peer: QueuePair, mut buffer: Buffer) {
//!     let sending = peer.send(buffer);
//!     buffer.clear();
//!     sending.await;
//! }
//! ```
//!
//! Borrowed memory cannot be given to a device:
//!
//! ```compile_fail,E0308
//! # use rdma_kv_runtime::fabric::*;
//! async fn misuse(peer: QueuePair, from: Remote) {
//!     peer.read(&mut [0u8; 8], from).await;
//! }
//! ```
//!
//! Memory that a peer can change cannot be borrowed:
//!
//! ```compile_fail,E0308
//! # use rdma_kv_runtime::fabric::*;
//! fn misuse(region: &Region) -> &[u8] {
//!     region
//! }
//! ```
//!
//! A revoked grant is gone:
//!
//! ```compile_fail,E0382
//! # use rdma_kv_runtime::fabric::*;
//! fn misuse(grant: Grant) -> Remote {
//!     grant.revoke();
//!     grant.remote()
//! }
//! ```
//!
//! A request is accepted once:
//!
//! ```compile_fail,E0382
//! # use rdma_kv_runtime::fabric::*;
//! async fn misuse(incoming: Incoming) {
//!     incoming.accept(&Options::new()).await;
//!     incoming.accept(&Options::new()).await;
//! }
//! ```
//!
//! A queue pair, a grant and a socket stay on their core:
//!
//! ```compile_fail,E0277
//! # use rdma_kv_runtime::{fabric::*, spawn_on};
//! fn misuse(peer: QueuePair) {
//!     spawn_on(1, move || async move { peer.close() });
//! }
//! ```
//!
//! ```compile_fail,E0277
//! # use rdma_kv_runtime::{fabric::*, spawn_blocking};
//! fn misuse(grant: Grant) {
//!     spawn_blocking(move || grant.revoke());
//! }
//! ```
//!
//! ```compile_fail,E0277
//! fn misuse(stream: rdma_kv_runtime::net::TcpStream) {
//!     std::thread::spawn(move || drop(stream));
//! }
//! ```
//!
//! Nor can a value leave its core through a task's handle, or through a channel:
//!
//! ```compile_fail,E0277
//! let task = rdma_kv_runtime::spawn(async { std::rc::Rc::new(1) });
//! std::thread::spawn(move || drop(task));
//! ```
//!
//! ```compile_fail,E0277
//! rdma_kv_runtime::spawn_on(1, || async { std::rc::Rc::new(1) });
//! ```
//!
//! ```compile_fail,E0277
//! let (_sender, receiver) = rdma_kv_runtime::channel::bounded::<std::rc::Rc<u8>>(1);
//! std::thread::spawn(move || drop(receiver));
//! ```
//!
//! A task cannot borrow from the one that spawned it:
//!
//! ```compile_fail,E0373
//! let name = String::new();
//! rdma_kv_runtime::spawn(async { name.len() });
//! ```
