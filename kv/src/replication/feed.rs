//! A connection that has become a replica's: the snapshot, and then the stream of writes.

use std::io::{self, Write as _};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use rdma_kv_protocol::internal::ByteStream;
use rdma_kv_protocol::stream::Direct;
use rdma_kv_runtime::fabric::Remote;
use rdma_kv_runtime::internal::Pace;
use rdma_kv_runtime::time::timeout;
use rdma_kv_store::{Reading, Tail};
use tracing::info;

use super::Feeder;
use super::rounds::{Rounds, Seat};
use super::table::{AREA, Published};
use crate::command::{Stop, SyncRequest};
use crate::config::Class;
use crate::connection::{ServerConnection, ready_if};
use crate::shared::{Phase, Replica};

/// More is taken from the backlog, or from the table, only while less than this is unsent.
const WINDOW: usize = 128 << 10;

/// How often a replica that waits for its round is shown that we live.
const HEARTBEAT: Duration = Duration::from_secs(1);

struct Feed<'a, S> {
    connection: &'a mut ServerConnection<S>,
    replica: Arc<Replica>,
    tail: Option<Tail>,
}

impl Feeder {
    /// Serves a connection that has asked for the stream of writes, until it ends.
    pub(crate) async fn feed(
        &self,
        connection: &mut ServerConnection<impl ByteStream>,
        request: SyncRequest,
    ) -> io::Result<()> {
        let outcome = self.serve(connection, request).await;
        self.rulebook.count_replicas();
        outcome
    }

    async fn serve(
        &self,
        connection: &mut ServerConnection<impl ByteStream>,
        request: SyncRequest,
    ) -> io::Result<()> {
        let (store, replica) =
            (connection.session.store().clone(), connection.session.become_replica());
        let _listed = self.replicas.list(replica.clone());
        // One that would be dropped at once needs a full sync, or it would come back for ever.
        let most = connection.session.rules.config.output_limit(Class::Replica).hard as u64;
        let is_near = |offset| most == 0 || store.journal.offset().saturating_sub(offset) < most;
        let resumed = (request.from.as_ref().filter(|(_, offset)| is_near(*offset)))
            .and_then(|(history, offset)| store.journal.resume(history, *offset));
        let mut feed = Feed { connection, replica, tail: None };

        if let Some((tail, history)) = resumed {
            feed.connection.session.traffic().events.lock().partial_syncs += 1;
            write!(feed.out(), "+CONTINUE {history}\r\n")?;
            feed.tail = Some(tail);
            feed.replica.enter(Phase::Online);
        } else {
            feed.connection.session.traffic().events.lock().full_syncs += 1;
            feed.connection.session.traffic().events.lock().refused_partial_syncs +=
                u64::from(request.from.is_some());
            feed.full_sync(&self.rounds, request.is_psync).await?;
            if feed.replica.handshake.rdb_only {
                return Ok(());
            }
        }
        info!("{} is now a replica", feed.replica.client.peer);
        loop {
            feed.wait(|connection, _| {
                ready_if(connection.lag > 0 && connection.reply.backlog() < WINDOW)
            })
            .await?;
            feed.catch_up().await?;
        }
    }
}

impl<S: ByteStream> Feed<'_, S> {
    fn out(&mut self) -> &mut Vec<u8> {
        self.connection.reply.prepare().get_mut()
    }

    /// Sends the stream until it has reached its end.
    async fn catch_up(&mut self) -> io::Result<()> {
        let mut pace = Pace::new();
        loop {
            let relay = |reading: Reading<'_>| {
                // Or it would count twice against the limits, until the lag is next looked up.
                self.connection.lag = self.connection.lag.saturating_sub(reading.len());
                self.connection.reply.relay(reading);
            };
            self.tail.as_ref().expect("it is online").read(relay);
            self.wait(|connection, _| ready_if(connection.reply.backlog() < WINDOW)).await?;
            if self.connection.lag == 0 {
                // Otherwise a few bytes at a time would keep it from ever yielding.
                return self.connection.give_way().await;
            }
            pace.step().await;
        }
    }

    /// Meanwhile it sends what is written, runs the replica's `REPLCONF`s, and applies the limits.
    async fn wait<T>(
        &mut self,
        mut done: impl FnMut(&mut ServerConnection<S>, &mut Context<'_>) -> Poll<T>,
    ) -> io::Result<T> {
        let (tail, replica) = (self.tail.as_ref(), &self.replica);
        let step = |connection: &mut ServerConnection<S>, cx: &mut Context<'_>| {
            connection.lag = tail
                .map_or(Some(0), |tail| tail.lag(cx))
                .ok_or_else(|| io::Error::other("our own data was replaced"))?;
            // A busy feed never has to wait, and must hear acknowledgements all the same.
            if connection.poll_receive(cx)?.is_ready() {
                cx.waker().wake_by_ref();
            }
            // Even a blank line counts, which is what Valkey sends while it loads.
            replica.note_traffic();
            match if connection.has_input() { connection.run()? } else { Stop::Starved } {
                _ if connection.has_ended() => {
                    return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
                }
                Stop::Starved => {}
                Stop::Yield => cx.waker().wake_by_ref(),
                _ => {
                    return Poll::Ready(Err(io::Error::new(
                        io::ErrorKind::InvalidData,
                        "it is a replica, and may send only REPLCONF",
                    )));
                }
            }
            done(connection, cx).map(Ok)
        };
        self.connection.until(step).await?
    }

    async fn full_sync(&mut self, rounds: &Arc<Rounds>, is_psync: bool) -> io::Result<()> {
        let mut round = rounds.join(self.replica.clone());
        let (seat, tail) = loop {
            match timeout(HEARTBEAT, self.wait(|_, cx| Pin::new(&mut round).poll(cx))).await {
                Ok(seated) => {
                    break seated?
                        .map_err(|_| io::Error::other("its full sync could not start"))?;
                }
                Err(_) => self.out().push(b'\n'),
            }
        };
        self.tail = Some(tail);
        self.replica.enter(Phase::Syncing);
        if is_psync {
            write!(
                self.out(),
                "+FULLRESYNC {} {}\r\n",
                seat.position.history,
                seat.position.offset
            )?;
        }
        match self.connection.direct().filter(|_| self.replica.handshake.reads_table) {
            Some(direct) => self.lend_table(seat, direct).await,
            None => self.copy_table(seat).await,
        }
    }

    /// The replica reads the areas. We only say how many there are, a few times for each lap.
    async fn lend_table(&mut self, seat: Seat, direct: Direct) -> io::Result<()> {
        let grant = self.connection.during(pin!(direct.grant(&seat.table.region))).await??;
        self.connection.session.traffic().events.lock().syncs_by_read += 1;
        let Remote { addr, len, key } = grant.remote();
        write!(self.out(), "$TABLE:{addr} {len} {key} {AREA}\r\n")?;

        let (replica, mut told) = (self.replica.clone(), Published::default());
        while !told.is_complete {
            let news = |_: &mut ServerConnection<S>, _: &mut Context<'_>| {
                // The table looks at the progress with its own lock held, so this one goes first.
                let areas = replica.progress.lock().areas;
                seat.table.acknowledge(seat.reader, areas);
                Some(seat.table.published())
                    .filter(|&now| now != told)
                    .map_or(Poll::Pending, Poll::Ready)
            };
            // Another replica may hold the table up, and this one must not take us for dead.
            let Ok(news) = timeout(HEARTBEAT, self.wait(news)).await else {
                self.out().push(b'\n');
                continue;
            };
            told = news?;
            write!(
                self.out(),
                "+{} {}\r\n",
                if told.is_complete { "END" } else { "AREAS" },
                told.areas
            )?;
        }
        replica.enter(Phase::Loading);
        self.wait(|_, _| {
            let progress = *replica.progress.lock();
            seat.table.acknowledge(seat.reader, progress.areas);
            ready_if(progress.phase == Phase::Online)
        })
        .await?;
        self.connection.during(pin!(grant.release())).await
    }

    /// As Valkey sends a snapshot whose length it does not know: between two copies of a mark.
    async fn copy_table(&mut self, seat: Seat) -> io::Result<()> {
        let mark = rdma_kv_store::random_id();
        write!(self.out(), "$EOF:{mark}\r\n")?;
        let mut pace = Pace::new();
        for number in 0.. {
            let next = |connection: &mut ServerConnection<S>, _: &mut Context<'_>| match seat
                .table
                .published()
            {
                Published { areas, .. } if number < areas => {
                    ready_if(connection.reply.backlog() < WINDOW).map(|()| true)
                }
                Published { is_complete, .. } => ready_if(is_complete).map(|()| false),
            };
            if !self.wait(next).await? {
                break;
            }
            seat.table.copy(number, self.out());
            seat.table.acknowledge(seat.reader, number + 1);
            pace.step().await;
        }
        drop(seat);
        self.out().extend(mark.bytes());
        self.replica.enter(Phase::Loading);
        // The replica looks for the mark at the end of what it has read, so nothing may follow it yet.
        let replica = self.replica.clone();
        self.wait(|_, _| {
            ready_if(replica.handshake.rdb_only || replica.progress.lock().phase == Phase::Online)
        })
        .await
    }
}
