//! Receiving the replies to `GET`s from the stream, straight into the caller's memory.
//!
//! Each comes out as `GETINTO` would have it: a length, null, or the error `TOOSMALL`.

use std::collections::VecDeque;
use std::io;
use std::task::{Context, Poll, ready};

use rdma_kv_runtime::internal::RegionExt;

use super::shipment::Item;
use super::{Connection, Value};

pub(super) struct Landing {
    /// Those whose replies are still to come. The first one's parts shrink as they are filled.
    items: VecDeque<Item>,
    string: Option<Incoming>,
}

/// A string whose header has been read.
struct Incoming {
    len: usize,
    missing: usize,
    fits: bool,
    /// The part of its item that is being filled.
    part: usize,
}

impl Landing {
    pub(super) fn new(items: Vec<Item>) -> Self {
        Self { items: items.into(), string: None }
    }

    pub(super) fn poll_reply(
        &mut self,
        connection: &mut Connection,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<Value>> {
        let reply = match &mut self.string {
            Some(string) => ready!(string.poll_into(&mut self.items[0], connection, cx))?,
            None => match ready!(connection.poll_string_header(cx))? {
                Some(len) => {
                    let fits = len <= self.items[0].len();
                    self.string = Some(Incoming { len, missing: len, fits, part: 0 });
                    return self.poll_reply(connection, cx);
                }
                None => match ready!(connection.poll_value(cx))? {
                    push @ Value::Push(_) => return Poll::Ready(Ok(push)),
                    Value::Error(text) if text.starts_with(b"WRONGTYPE") => Value::Null,
                    reply @ (Value::Null | Value::Error(_)) => reply,
                    _ => return Poll::Ready(Err(io::Error::other("a reply to GET is no string"))),
                },
            },
        };
        self.string = None;
        self.items.pop_front();
        Poll::Ready(Ok(reply))
    }
}

impl Incoming {
    fn poll_into(
        &mut self,
        item: &mut Item,
        connection: &mut Connection,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<Value>> {
        while self.missing > 0 && self.fits {
            let (region, range) = &mut item.parts[self.part];
            let next = range.start..range.end.min(range.start + self.missing);
            if next.is_empty() {
                self.part += 1;
                continue;
            }
            let count = ready!(region.fill(next, |out| connection.poll_bytes(cx, out)))?;
            range.start += count;
            self.missing -= count;
        }
        while self.missing > 0 {
            self.missing -= ready!(connection.poll_skip(cx, self.missing))?;
        }
        ready!(connection.poll_string_end(cx))?;
        Poll::Ready(Ok(match self.fits {
            true => Value::Integer(self.len as i64),
            false => Value::Error(format!("TOOSMALL {} bytes are needed", self.len).into()),
        }))
    }
}
