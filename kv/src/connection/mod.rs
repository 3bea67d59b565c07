//! One client's connection, over any stream: read, run, reply.

mod input;
mod link;
mod pool;
mod reply;

use std::io;

use futures::io::{AsyncRead, AsyncWrite};

pub(crate) use self::input::Input;
use self::link::Link;
pub(crate) use self::reply::{Reply, ReplyTooLarge};
use crate::command::{Session, Stop, run_pipeline};

/// What a client can be served over.
pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin {}

impl<S: AsyncRead + AsyncWrite + Unpin> Stream for S {}

/// Serves a client until it leaves.
///
/// # Cancel safety
///
/// Dropping the future ends the connection between two commands.
pub(crate) async fn serve(stream: impl Stream, mut session: Session) -> io::Result<()> {
    let mut link = Link::new(stream, session.server().clone());
    while link.receive().await? {
        loop {
            link.make_room().await?;
            match run_pipeline(&mut link.input, &mut session, link.reply.prepare()) {
                Stop::Starved => break,
                Stop::Yield => link.give_way().await?,
                Stop::Wait(command) => link.during(command).await?.write(&mut link.reply),
                Stop::Close => return link.finish().await,
            }
        }
    }
    link.finish().await
}
