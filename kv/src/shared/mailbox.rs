//! What a client is sent without having asked: messages, invalidations and the lines of `MONITOR`.

use std::collections::VecDeque;
use std::sync::Arc;

use rdma_kv_protocol::resp::Version;

use super::client::ClientId;
use crate::buffer::Reply;

/// All who get the same mail share its bytes. Its form depends on the protocol that the client speaks
/// by the time it is delivered.
#[derive(Clone)]
pub(super) enum Mail {
    /// A published message, as a RESP2 array.
    Message(Arc<[u8]>),
    /// A whole reply, which is the same in both protocols.
    Line(Arc<[u8]>),
    /// An array of the keys that are stale, or `None` if all are.
    Invalidation { keys: Option<Arc<[u8]>>, is_redirected: bool },
    /// The connection that its invalidations go to has ended.
    BrokenRedirect(ClientId),
}

#[derive(Default)]
pub(super) struct Mailbox {
    queue: VecDeque<Mail>,
    bytes: usize,
}

impl Mailbox {
    pub(super) fn len(&self) -> usize {
        self.queue.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn push(&mut self, mail: Mail) {
        self.bytes += mail.size();
        self.queue.push_back(mail);
    }

    /// Moves mail into `reply` until that has `limit` bytes to send.
    pub(super) fn drain(&mut self, reply: &mut Reply, limit: usize, is_subscriber: bool) {
        while reply.backlog() < limit
            && let Some(mail) = self.queue.pop_front()
        {
            self.bytes -= mail.size();
            mail.write(reply.prepare(), is_subscriber);
        }
        if self.queue.is_empty() {
            self.queue.shrink_to(64);
        }
    }
}

impl Mail {
    fn size(&self) -> usize {
        /// What surrounds the keys, which is also about what keeping them costs.
        const INVALIDATION: usize = 64;
        match self {
            Self::Message(bytes) | Self::Line(bytes) => bytes.len(),
            Self::Invalidation { keys: Some(keys), .. } => INVALIDATION + keys.len(),
            Self::Invalidation { keys: None, .. } | Self::BrokenRedirect(_) => INVALIDATION,
        }
    }

    /// In RESP2 only a subscriber can tell a push from a reply, so any other is sent none.
    fn write(self, reply: &mut Reply, is_subscriber: bool) {
        let takes_pushes = reply.version() != Version::Resp2;
        match self {
            Self::Message(message) => reply.message(&message),
            Self::Line(line) => reply.get_mut().extend_from_slice(&line),
            Self::Invalidation { keys, is_redirected } => {
                if takes_pushes {
                    reply.push(2);
                    reply.text("invalidate");
                } else if is_redirected && is_subscriber {
                    reply.array(3);
                    reply.field("message").text("__redis__:invalidate");
                } else {
                    return;
                }
                match keys {
                    Some(keys) => reply.get_mut().extend_from_slice(&keys),
                    None => reply.null(),
                }
            }
            Self::BrokenRedirect(id) if takes_pushes => {
                reply.push(2);
                reply.field("tracking-redir-broken").integer(id);
            }
            Self::BrokenRedirect(_) => {}
        }
    }
}
