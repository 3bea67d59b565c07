//! RESP2 and RESP3, as plain functions over bytes.
//!
//! A server reads requests with a [`RequestParser`] and answers through an [`Encoder`]. A client
//! writes with [`encode_command`] and reads with a [`ReplyDecoder`]. Both readers take linear time
//! however their input is split, and neither allocates for bytes that have not arrived.
//!
//! ```
//! use rdma_kv_protocol::resp::{Batch, Encoder, RequestParser, Version};
//!
//! let mut input = b"ECHO one\r\n*2\r\n$4\r\nECHO\r\n$3\r\ntwo\r\n*2\r\n$4\r\nEC".to_vec();
//! let (mut parser, mut batch) = (RequestParser::default(), Batch::new());
//! let mut replies = Encoder::new(Vec::new(), Version::Resp2);
//!
//! let outcome = parser.parse(&input, &mut batch, usize::MAX);
//! for request in batch.iter(&input) {
//!     replies.bulk(&request[1]);
//! }
//! outcome?;
//! input.drain(..batch.consumed());
//!
//! assert_eq!(replies.get_ref(), b"$3\r\none\r\n$3\r\ntwo\r\n");
//! assert_eq!(input, b"*2\r\n$4\r\nEC");
//! # Ok::<(), rdma_kv_protocol::resp::RequestError>(())
//! ```

mod batch;
mod decoder;
mod encoder;
mod inline;
mod number;
mod parser;
mod value;

pub use self::batch::{Batch, Request};
pub use self::decoder::{ReplyDecoder, ReplyError, ReplyLimits};
pub use self::encoder::{Encoder, Version, encode_command};
pub use self::number::parse_integer;
pub use self::parser::{RequestError, RequestLimits, RequestParser, UnfinishedArgument};
pub use self::value::Value;

const CRLF: &[u8; 2] = b"\r\n";
