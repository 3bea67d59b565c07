//! The task that follows a connection's events, and sees it through to an orderly end.
//!
//! However it ends, the steps are the same. The queue pair is stopped, the messages that came before
//! are collected, and the queue pair is destroyed. Only then do operations get their buffers back.

use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::alarm::{Alarm, DEVICE_FAILED};
use super::cm::Event;
use super::connection::{Connection, Live, Phase};
use super::hub::Hub;
use crate::fabric::link::{Ending, LINGER, Link};
use crate::reactor::shut_down;
use crate::time::timeout;

/// How long to wait for a stopped queue pair to hand back the shared receives that it had taken.
/// Hardware says so within microseconds. Soft-RoCE never does, but takes none that it does not use.
const DRAIN: Duration = Duration::from_millis(20);

/// If the runtime drops it before it has finished, that takes the connection down too.
pub(super) struct Supervisor(pub(super) Rc<Connection>);

impl Supervisor {
    pub(super) async fn run(self) {
        let connection = &*self.0;
        poll_fn(|cx| self.poll_phase(cx, Phase::Lingering)).await;
        let delivered = poll_fn(|cx| match self.poll_phase(cx, Phase::Stopping) {
            Poll::Ready(()) => Poll::Ready(()),
            Poll::Pending => connection.poll_flush(cx).map(drop),
        });
        let _ = timeout(LINGER, delivered).await;

        let Some((hub, alarm)) = self.stop() else { return };
        if connection.arrivals.borrow().slots.is_none() {
            let _ = timeout(DRAIN, poll_fn(|cx| alarm.poll_drained(cx))).await;
            // Some devices discard a queue pair's completions with it, and we would lose the slots.
            hub.drain();
        }
    }

    /// Acts on the events of the connection manager and the device, and on registrations that have
    /// ended, until `phase` is reached.
    fn poll_phase(&self, cx: &mut Context<'_>, phase: Phase) -> Poll<()> {
        let connection = &*self.0;
        if let Ok(mut live) = connection.live() {
            while live.keys.poll_progress(cx).is_ready() {
                connection.use_new_keys(&mut live);
            }
            while let Poll::Ready(event) = live.qp.endpoint.poll_event(cx) {
                match event {
                    Event::Progress | Event::Request(..) => {
                        live.qp.shorten_rnr_delay();
                        connection.advance(Phase::Open);
                        continue;
                    }
                    Event::Disconnected => connection.end(Ending::Disconnected, Phase::Stopping),
                    Event::Failed(error) => connection.fail(error),
                }
                break;
            }
            if let Poll::Ready(fault) = live.qp.alarm.poll_fault(cx) {
                live.hub.broken.set(live.hub.broken.get() || fault == DEVICE_FAILED);
                connection.fail(io::Error::new(io::ErrorKind::ConnectionAborted, fault));
            }
        }
        if connection.phase.get() >= phase {
            Poll::Ready(())
        } else {
            connection.supervisor.wait(cx)
        }
    }

    /// Stops the queue pair, and collects the messages that came before.
    fn stop(&self) -> Option<(Rc<Hub>, Arc<Alarm>)> {
        let connection = &*self.0;
        connection.fail(shut_down());
        let (hub, alarm) = connection.live.borrow().as_ref().map(|live| {
            live.qp.endpoint.id.disconnect();
            (live.hub.clone(), live.qp.alarm.clone())
        })?;
        hub.drain();
        connection.advance(Phase::Stopped);
        Some((hub, alarm))
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        let connection = &*self.0;
        if connection.phase.get() < Phase::Stopped {
            self.stop();
        }
        let Some(Live { qp, mut sends, mut grants, keys, staging, hub }) = connection.live.take()
        else {
            return;
        };
        let fail = |held| connection.let_go(held, &staging, || Err(connection.error()));
        grants.clear();
        sends.take_windows(fail);
        drop(qp);
        connection.abandoned.set(!sends.is_empty());
        connection.senders.wake();
        sends.abandon(fail);
        drop(keys);
        hub.leave(connection.key);
    }
}
