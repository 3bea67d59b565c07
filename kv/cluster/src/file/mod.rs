//! The text of `nodes.conf` and of `CLUSTER NODES`, which have one line for each node:
//!
//! ```text
//! <id> <ip>:<port>@<bus port>[,<hostname>[,<field>=<value>]...] <flags> <primary> <ping sent>
//!     <pong received> <epoch> <link state> <slots>...
//! ```
//!
//! Only the file has the named fields, and it ends with a line for the node's own epochs.

mod read;
#[cfg(test)]
mod tests;
mod write;

pub(crate) use read::read;
pub(crate) use write::{Line, write};
