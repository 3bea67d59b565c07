//! Commands that wait for a key. Whoever writes the key runs them again, on their client's behalf.

use std::future::poll_fn;
use std::mem;
use std::sync::{Arc, OnceLock};
use std::task::Poll;
use std::time::Duration;

use futures::FutureExt;
use rdma_kv_protocol::resp::Version;
use rdma_kv_runtime::time::timeout;
use rdma_kv_store::{Db, DbIndex, Key, Kind, Store, StripeSet, Ticket, Waiter};

use super::access::{self, Denial, Scope};
use super::error::{Block, Manner};
use super::routing::Claim;
use super::session::{Caching, Caller};
use super::{Args, Call, DataHandler, Error, Outcome, Session, Stop};
use crate::buffer::Reply;
use crate::shared::{Client, Rulebook, Wait, Warrant};

struct Blocked {
    client: Arc<Client>,
    caller: Caller,
    call: Call,
    handler: DataHandler,
    block: Block,
    version: Version,
    warrant: Warrant,
    /// Set if its user has lost the right to it meanwhile.
    denial: OnceLock<Denial>,
}

/// A place in the queues of a command's keys.
struct Queued {
    store: Arc<Store>,
    blocked: Arc<Blocked>,
    index: DbIndex,
    ticket: Ticket,
    /// In a cluster, what it needs of the rules in order to stay.
    claim: Option<(Claim, Arc<Rulebook>)>,
}

/// Blocks a client on the keys of `args`, which are locked.
#[cold]
pub(super) fn block(
    db: &mut Db<'_>,
    args: Args<'_>,
    (handler, block): (DataHandler, Block),
    session: &Session,
    version: Version,
) -> Stop {
    let (store, client) = (session.store().clone(), session.client().clone());
    *client.wait.lock() = Wait::Blocked;
    let call =
        if let Manner::Follows(reword) = block.manner { reword(db, args) } else { args.into() };
    let caller = session.caching.as_deref().map(Caching::caller).unwrap_or_default();
    let (warrant, denial) = (session.warrant(), OnceLock::new());
    let blocked =
        Arc::new(Blocked { client, caller, call, handler, block, version, warrant, denial });
    // What it moves may serve another, who may move it on to any key.
    let reach = if block.moves() { StripeSet::ALL } else { args.hashes.iter().copied().collect() };
    let ticket = store.ticket();
    blocked.keys().for_each(|key| db.wait_on(key, ticket, blocked.clone(), &reach));
    let claim = Claim::of_blocked(args, session).map(|it| (it, session.server.rulebook.clone()));
    Stop::Block(Queued { store, blocked, index: db.index, ticket, claim }.outcome().boxed_local())
}

/// The reply of a command that would block where it may not.
pub(super) fn write_nothing(block: Block, reply: &mut Reply) {
    if block.moves() { reply.null() } else { reply.null_array() }
}

impl Blocked {
    fn keys(&self) -> impl Iterator<Item = Key<'_>> {
        self.call.args().keys().take(if self.block.moves() { 1 } else { usize::MAX })
    }
}

impl Waiter for Blocked {
    fn serve(&self, db: &mut Db<'_>, kind: Option<Kind>) -> bool {
        let scope = Scope { selected: db.index, databases: db.tuning.databases };
        if let Err(denial) = self.warrant.ask(|user| access::check(user, self.call.args(), scope)) {
            // Its own task logs that, and words the error. A client that has been served is left alone.
            let wait = &mut *self.client.wait.lock();
            if matches!(wait, Wait::Blocked) {
                let _ = self.denial.set(denial);
                *wait = Wait::Idle;
                self.client.wake();
            }
            return true;
        }
        // The handler must not meet an expired key: its removal would take the lock below again.
        if self.needs_keys()
            && self.client.is_blocked()
            && let Some(key) = self.keys().find(|&key| db.view(key).is_none())
        {
            self.lose_key(key.bytes);
        }
        let wait = &mut *self.client.wait.lock();
        if !matches!(wait, Wait::Blocked) || self.client.is_killed() {
            return true;
        }
        if kind != Some(self.block.kind) && !self.needs_keys() {
            return false;
        }
        let (args, mut reply) = (self.call.args(), Reply::new(self.version));
        *wait = match self.caller.run(db, args, |db| (self.handler)(db, args, &mut reply)) {
            Ok(()) => Wait::Served(reply),
            Err(Error::Block(_)) => return false,
            Err(error) => Wait::Failed(error.message(self.call.command.name).into()),
        };
        self.client.wake();
        true
    }

    fn needs_keys(&self) -> bool {
        matches!(self.block.manner, Manner::Needs(_))
    }

    fn lose_key(&self, key: &[u8]) {
        if let Manner::Needs(error) = self.block.manner {
            let message = error(self.call.args(), key).message(self.call.command.name);
            self.client.unblock(Wait::Failed(message.into()));
        }
    }
}

impl Queued {
    /// The answer to its client, if its slot has gone or the cluster is down.
    fn diversion(&self) -> Option<Error> {
        let (claim, rulebook) = self.claim.as_ref()?;
        let rules = rulebook.rules();
        claim.route(&rules).err().map(|it| it.word(&rules, &self.blocked.client))
    }

    async fn outcome(self) -> Outcome {
        let Blocked { client, block, version, .. } = &*self.blocked;
        // The client's task is woken through `client`.
        // So it is by a change of the rules.
        let is_over = || !client.is_blocked() || self.diversion().is_some();
        let over = poll_fn(|_| if is_over() { Poll::Ready(()) } else { Poll::Pending });
        let _ = timeout(block.timeout.unwrap_or(Duration::MAX), over).await;
        let ending = mem::take(&mut *client.wait.lock());
        if let Some(error) = self.diversion().filter(|_| !matches!(ending, Wait::Served(_))) {
            return Outcome::Value(Err(error));
        }
        match ending {
            Wait::Served(reply) => Outcome::Written(reply),
            Wait::Failed(message) => Outcome::Value(Err(Error::Composed(message))),
            Wait::Blocked | Wait::Paused | Wait::Idle => {
                if let Some(&denial) = self.blocked.denial.get() {
                    return Outcome::Denied(denial);
                }
                let mut reply = Reply::new(*version);
                reply.null_array();
                Outcome::Written(reply)
            }
        }
    }
}

impl Drop for Queued {
    fn drop(&mut self) {
        *self.blocked.client.wait.lock() = Wait::Idle;
        self.blocked.keys().for_each(|key| self.store.lose_interest(self.index, key, self.ticket));
    }
}
