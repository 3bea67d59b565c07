//! The task that carries a client's calls over one connection after another.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use rdma_kv_runtime::time::sleep;

use super::calls::Calls;
use super::cluster::{Address, dial};
use super::patience::Patience;
use super::{Connection, Error, Options, Result, Value};

/// The pauses between attempts to reconnect double from the first to the last.
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// How long calls that have been withdrawn wait for their answer, before their connection is ended.
const GRACE: Duration = Duration::from_millis(500);

pub(super) struct Driver {
    pub(super) calls: Rc<RefCell<Calls>>,
    pub(super) options: Options,
    pub(super) peer: Peer,
}

/// Whom a driver connects to.
pub(super) enum Peer {
    /// The one that its options name.
    Server,
    /// A node of the cluster that they lead to.
    Node(Address),
}

impl Driver {
    pub(super) async fn run(self, mut first: Option<Connection>) {
        loop {
            let mut connection = match first.take() {
                Some(connection) => connection,
                None => self.next_connection().await,
            };
            self.calls.borrow_mut().lacks_lookups = connection.has_batches() == Some(false);
            let (mut patience, mut grace) =
                (Patience::new(self.options.timeout), Patience::new(Some(GRACE)));
            let end = poll_fn(|cx| {
                if let Poll::Ready(error) = self.poll_exchange(cx, &mut connection, &mut patience) {
                    return Poll::Ready(Err(error));
                }
                if !self.calls.borrow().may_be_cut() {
                    grace.rest();
                    return Poll::Pending;
                }
                grace.poll_spent(false, cx).map(Ok)
            })
            .await;
            drop(connection);
            match end {
                Ok(late) => self.calls.borrow_mut().cut(&late),
                Err(error) => self.calls.borrow_mut().connection_lost(&error),
            }
        }
    }

    /// Connects once a call needs it.
    async fn next_connection(&self) -> Connection {
        loop {
            poll_fn(|cx| self.calls.borrow_mut().poll_queued(cx)).await;
            let outcome = match &self.peer {
                Peer::Server => self.reconnect().await.map(|it| (it, self.options.clone())),
                // Only once, since its calls may find another node meanwhile.
                Peer::Node(address) => Box::pin(dial(&self.options, address)).await,
            };
            match outcome {
                Ok((connection, options)) => {
                    self.calls.borrow_mut().reached = Some(options);
                    return connection;
                }
                Err(error) => self.calls.borrow_mut().fail_queued(&error),
            }
        }
    }

    /// Sends calls and hands out replies, until the connection fails.
    fn poll_exchange(
        &self,
        cx: &mut Context<'_>,
        connection: &mut Connection,
        patience: &mut Patience,
    ) -> Poll<io::Error> {
        let calls = &mut *self.calls.borrow_mut();
        let _ = calls.poll_queued(cx);
        calls.send(connection, cx);
        loop {
            let handled = match calls.poll_reply(connection, cx) {
                Poll::Ready(Ok(Value::Push(_))) => Ok(()),
                Poll::Ready(reply) => {
                    reply.and_then(|reply| calls.answer(reply, connection.taken()))
                }
                Poll::Pending if calls.send(connection, cx) => Ok(()),
                Poll::Pending => break,
            };
            if let Err(error) = handled {
                return Poll::Ready(error);
            }
        }
        if !calls.are_awaited() {
            patience.rest();
            return Poll::Pending;
        }
        patience.poll_spent(connection.has_moved(), cx)
    }

    /// Keeps trying for the connect time-out, unless the server itself says no.
    async fn reconnect(&self) -> Result<Connection> {
        let (started, limit, mut pause) =
            (Instant::now(), self.options.connect_timeout, FIRST_PAUSE);
        loop {
            let attempt =
                self.options.clone().connect_timeout(limit.saturating_sub(started.elapsed()));
            match Connection::connect(&attempt).await {
                Err(Error::Unsent(_)) if started.elapsed() + 2 * pause < limit => {
                    sleep(pause).await
                }
                outcome => return outcome,
            }
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.calls.borrow_mut().close();
    }
}
