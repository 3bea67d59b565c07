//! One client's connection, over any stream: read, run, reply. Floor 5.

mod embargo;
mod exchange;
mod fetch;
mod limits;
mod waits;

use std::io;

use rdma_kv_protocol::internal::ByteStream;
use rdma_kv_runtime::time::sleep;

pub(crate) use self::exchange::{ServerConnection, ready_if};
use crate::command::{Hold, Stop, SyncRequest};

impl<S: ByteStream> ServerConnection<S> {
    /// Runs the client's commands until it leaves, or until it asks to be a replica from now on.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future ends any script of the client's where that has got to. The connection is of no
    /// further use.
    pub(crate) async fn converse(&mut self) -> io::Result<Option<SyncRequest>> {
        while self.receive().await? {
            let mut pass = None;
            loop {
                if pass.is_none() {
                    self.make_room().await?;
                }
                let stop = self.run()?;
                pass = None;
                let is_starved = matches!(stop, Stop::Starved);
                match stop {
                    Stop::Starved => {}
                    // Boxed, like the other rare waits, or every idle connection would have room for it.
                    Stop::Exclusive(job) => Box::pin(waits::run_job(self, job)).await?,
                    Stop::Yield | Stop::Hold(Hold::Turn) => self.give_way().await?,
                    Stop::Hold(hold) => pass = Box::pin(waits::wait_out(self, hold)).await?,
                    Stop::Wait(command) => {
                        let outcome = self.during(command).await?;
                        self.session.conclude(outcome, &mut self.reply);
                    }
                    Stop::Block(command) => {
                        let Some(outcome) = self.while_connected(command).await? else {
                            return Ok(None);
                        };
                        self.session.conclude(outcome, &mut self.reply);
                    }
                    Stop::Replicate(request) => return Ok(Some(request)),
                    Stop::Close => return Ok(None),
                }
                // More requests may arrive during a wait.
                if pass.is_none()
                    && let Some(wait) = self.session.brake()
                {
                    self.during(Box::pin(sleep(wait))).await?;
                } else if is_starved {
                    break;
                }
            }
        }
        Ok(None)
    }
}
