//! A client's bytes on their way in and out. Floor 2: nothing here knows what a request means, or
//! whose it is.

mod input;
mod reply;

pub(crate) use self::input::Input;
pub(crate) use self::reply::{Mark, Reply, ReplyTooLarge};
