//! Moving bytes between a stream and a connection's buffers.
//!
//! Whatever a connection waits for, it goes on sending *and* receiving. A client may write a whole
//! pipeline before it reads one reply, and would otherwise wait for us while we wait for it.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use rdma_kv_protocol::internal::ByteStream;
use rdma_kv_protocol::stream::Direct;
use rdma_kv_runtime::yield_now;
use rdma_kv_store::Exclusive;

use super::embargo::Embargo;
use super::fetch::fetch;
use super::limits::{self, OutputWatch};
use crate::buffer::{Input, Reply};
use crate::command::{Hold, Job, Session, Stop, run_pipeline};

/// With this many bytes of replies unsent, a client's further requests wait.
const MAX_BACKLOG: usize = 32 << 20;

/// Published messages stay in the one copy that all subscribers share while this much is unsent.
const MESSAGE_BACKLOG: usize = 64 << 10;

/// The most that is sent to one client before the core's others have a turn.
const SEND_TURN: usize = 2 << 20;

/// How long a client's scripts may run one after another before the core's others have a turn.
const JOBS_TURN: Duration = Duration::from_micros(500);

/// What an idle connection costs, roughly: its task, its session and its entry in the register.
const BASE_SIZE: usize = 2 << 10;

/// The server's end of a client's connection.
pub(crate) struct ServerConnection<S> {
    stream: S,
    pub(crate) session: Session,
    input: Input,
    pub(crate) reply: Reply,
    embargo: Embargo,
    /// Whether the client has closed its half of the stream.
    ended: bool,
    /// Whether it only sends its last replies.
    finishing: bool,
    /// Output that waits outside `reply`: for a replica in the backlog, and for a subscriber in its mailbox.
    pub(crate) lag: usize,
    unread: usize,
    output_watch: OutputWatch,
    /// The time that its jobs have taken since it last gave way.
    in_jobs: Duration,
    /// Whether what it sends next is no immediate answer, and so a sign of life of its own.
    is_late: bool,
}

impl<S: ByteStream> ServerConnection<S> {
    pub(crate) async fn open(stream: S, session: Session) -> Self {
        session.client().attach().await;
        let (input, reply, output_watch, in_jobs) = Default::default();
        Self {
            stream,
            session,
            input,
            reply,
            embargo: Embargo::default(),
            ended: false,
            finishing: false,
            lag: 0,
            unread: 0,
            output_watch,
            in_jobs,
            is_late: false,
        }
    }

    pub(crate) fn direct(&self) -> Option<Direct> {
        self.stream.direct()
    }

    /// Reads the values that the next command wants from the client's memory.
    pub(super) async fn fetch(&mut self) -> io::Result<()> {
        let (direct, wanted) = (
            self.direct().ok_or(io::ErrorKind::Unsupported)?,
            self.session.preparation.wanted().to_vec(),
        );
        // An earlier `GETINTO` may be for the same memory, and a read must not overtake its writes.
        self.until_client(|it, _| ready_if(!it.reply.has_values_to_place()).map(Ok)).await?;
        let transport = self.session.client().peer.transport();
        let (values, copied) = self.during(pin!(fetch(&direct, transport, wanted))).await??;
        let (counters, bytes) =
            (self.session.registration.counters(), values.iter().map(|it| it.len()).sum());
        counters.bytes_in.add(bytes);
        counters.count_large(bytes - copied, copied);
        self.session.preparation.fetched(values);
        Ok(())
    }

    pub(crate) fn has_input(&self) -> bool {
        !self.input.bytes().is_empty()
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.ended
    }

    /// Runs the requests that have arrived.
    pub(crate) fn run(&mut self) -> io::Result<Stop> {
        self.check_alive()?;
        self.reply.features = self.stream.agreed();
        let stop = run_pipeline(&mut self.input, &mut self.session, self.reply.prepare());
        self.input.set_aside_long_argument();
        self.session.publish(self.reply.version());
        self.output_watch.check(&self.session, self.output(), self.unread)?;
        Ok(stop)
    }

    /// Returns what the job has to wait for, if it could not start.
    pub(super) async fn run_job(
        &mut self,
        job: &Job,
        exclusive: Exclusive<'_>,
    ) -> io::Result<Option<Hold>> {
        let started = Instant::now();
        let hold = job.run(exclusive, &mut self.session, &mut self.reply).await.err();
        self.session.deliver(&mut self.reply, usize::MAX);
        self.in_jobs += started.elapsed();
        // A hold is waited out by the rules that caused it, and giving way would refresh them.
        if hold.is_none() && self.in_jobs > JOBS_TURN {
            self.give_way().await?;
        }
        Ok(hold)
    }

    /// Sends the replies, and waits for one bounded read. Returns `false` if no more will come.
    pub(super) async fn receive(&mut self) -> io::Result<bool> {
        if self.input.may_have_more() {
            self.give_way().await?;
        }
        poll_fn(|cx| {
            self.send(cx)?;
            let received = self.poll_receive(cx);
            if received.is_pending() {
                self.check_idle()?;
            }
            received
        })
        .await
    }

    /// Sends the replies, and lets the core's other clients have a turn.
    pub(crate) async fn give_way(&mut self) -> io::Result<()> {
        poll_fn(|cx| Poll::Ready(self.send(cx))).await?;
        self.in_jobs = Duration::ZERO;
        yield_now().await;
        Ok(())
    }

    /// Waits until the client has taken enough of its replies to be given more.
    pub(super) async fn make_room(&mut self) -> io::Result<()> {
        if self.reply.backlog() < MAX_BACKLOG {
            return Ok(());
        }
        self.until_client(|connection, _| {
            ready_if(connection.reply.backlog() < MAX_BACKLOG).map(Ok)
        })
        .await
    }

    /// Waits for `future`.
    pub(crate) async fn during<F: Future + Unpin>(
        &mut self,
        mut future: F,
    ) -> io::Result<F::Output> {
        self.until(|_, cx| Pin::new(&mut future).poll(cx)).await
    }

    /// Waits for `future`, unless the client hangs up first.
    pub(super) async fn while_connected<F: Future + Unpin>(
        &mut self,
        mut future: F,
    ) -> io::Result<Option<F::Output>> {
        self.until(|connection, cx| match Pin::new(&mut future).poll(cx) {
            Poll::Pending if connection.ended => Poll::Ready(None),
            poll => poll.map(Some),
        })
        .await
    }

    /// Ends the connection. Unless `outcome` is a failure, the client is first sent its last replies.
    pub(crate) async fn close(&mut self, outcome: io::Result<()>) -> io::Result<()> {
        match outcome {
            Err(error) if !self.session.client().is_dismissed() => Err(error),
            _ => self.finish().await,
        }
    }

    /// Sends the last replies, ignoring what still arrives.
    async fn finish(&mut self) -> io::Result<()> {
        self.finishing = true;
        self.until_client(|connection, cx| {
            connection.input.restart_at(connection.input.bytes().len());
            ready!(ready_if(connection.reply.backlog() == 0));
            // A stream that is dropped has only a fixed time for what it still holds.
            Pin::new(&mut connection.stream).poll_flush(cx)
        })
        .await
    }

    /// Waits for something that is up to the client. The `timeout` setting counts only such waits.
    async fn until_client(
        &mut self,
        mut done: impl FnMut(&mut Self, &mut Context<'_>) -> Poll<io::Result<()>>,
    ) -> io::Result<()> {
        self.until(|connection, cx| match done(connection, cx) {
            Poll::Pending => connection
                .check_idle()
                .map_or_else(|error| Poll::Ready(Err(error)), |()| Poll::Pending),
            ready => ready,
        })
        .await?
    }

    pub(crate) async fn until<T>(
        &mut self,
        mut done: impl FnMut(&mut Self, &mut Context<'_>) -> Poll<T>,
    ) -> io::Result<T> {
        poll_fn(|cx| {
            self.send(cx)?;
            if let Poll::Ready(output) = done(self, cx) {
                return Poll::Ready(Ok(output));
            }
            if !self.ended {
                ready!(self.poll_receive(cx))?;
                self.session.client().note_activity();
                // One read a turn.
                cx.waker().wake_by_ref();
            }
            Poll::Pending
        })
        .await
    }

    /// Hands the stream as much as it takes, and holds what is left to the limits.
    fn send(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        // First, so that a client whose user has changed is sent nothing by the old rights.
        self.session.refresh();
        self.check_alive()?;
        let is_late = self.is_late || self.reply.backlog() == 0;
        // Or a subscriber would get only so much for each sync.
        let limit = if self.embargo.is_the_obstacle() { usize::MAX } else { MESSAGE_BACKLOG };
        self.unread = self.session.deliver(&mut self.reply, limit);
        self.embargo.review(&mut self.session, &mut self.reply, cx);
        let (counters, mut sent) = (self.session.registration.counters(), 0);
        while let left @ 1.. = self.embargo.cleared
            && sent < SEND_TURN
            && let Poll::Ready(written) = self.reply.poll_write_to(left, &mut self.stream, cx)?
        {
            counters.writes.add(1);
            counters.count_large(written.uncopied, written.copied);
            sent += written.total;
            self.embargo.cleared -= written.total;
        }
        if is_late && sent > 0 {
            self.session.client().note_activity();
        }
        self.is_late = self.reply.backlog() > 0;
        counters.bytes_out.add(sent);
        self.session.client().gauges.sent.add(sent);
        if sent >= SEND_TURN || (self.unread > 0 && self.reply.backlog() == 0) {
            cx.waker().wake_by_ref();
        }
        self.account()
    }

    fn output(&self) -> usize {
        self.reply.backlog() + self.unread + self.lag
    }

    fn account(&mut self) -> io::Result<()> {
        let (output, (replies, shared)) = (self.output(), self.reply.size());
        let gauges = &self.session.client().gauges;
        gauges.input.set(self.input.waiting());
        gauges.output.set(output);
        let own = BASE_SIZE
            + self.stream.pinned_bytes()
            + self.input.size()
            + replies
            + self.session.held_bytes();
        let Session { registration, rules, .. } = &mut self.session;
        registration.account(own, own + shared + self.unread, &rules.config);
        self.output_watch.check(&self.session, output, self.unread)
    }

    pub(crate) fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<bool>> {
        if !self.ended {
            let count = ready!(self.input.poll_read_from(&mut self.stream, cx))?;
            let counters = self.session.registration.counters();
            counters.reads.add(1);
            counters.bytes_in.add(count);
            self.session.client().gauges.received.add(count);
            self.ended = count == 0;
            limits::check_input(&self.session, self.input.waiting())?;
        }
        Poll::Ready(Ok(!self.ended))
    }

    /// A client that waits for the disk is not idle.
    fn check_idle(&self) -> io::Result<()> {
        if self.embargo.is_the_obstacle() { Ok(()) } else { limits::check_idle(&self.session) }
    }

    fn check_alive(&self) -> io::Result<()> {
        let client = self.session.client();
        if client.is_killed() && !(self.finishing && client.is_dismissed()) {
            return Err(io::Error::new(
                io::ErrorKind::ConnectionAborted,
                "the server ended the connection",
            ));
        }
        Ok(())
    }
}

pub(crate) fn ready_if(condition: bool) -> Poll<()> {
    if condition { Poll::Ready(()) } else { Poll::Pending }
}
