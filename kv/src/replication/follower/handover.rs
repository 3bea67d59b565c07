//! The last step of `FAILOVER`: having the replica that we now follow become the primary.

use std::{io, mem};

use super::Follower;
use super::wire::Wire;
use crate::shared::Stage;

/// Asks our replica to become the primary and to sync us, and returns its answer.
pub(super) async fn hand_over(
    follower: &Follower,
    wire: &mut Wire,
    request: &[&str],
) -> io::Result<String> {
    let is_in_doubt = mem::replace(&mut follower.role.link.lock().has_asked_heir, true);
    let mut answer = wire.call(&[request, &["FAILOVER"]].concat()).await?;
    if answer.contains("sent to a master") {
        // It has taken an earlier request, or it has restarted. Only in one case has it our history.
        answer = wire.call(request).await?;
        if answer.starts_with("+FULLRESYNC") {
            end_handover(follower, Some(Stage::Refused));
            return Err(io::Error::other("it is a primary with other data than ours"));
        }
    }
    if !answer.starts_with('-') {
        end_handover(follower, None);
    } else if !is_in_doubt {
        // After a request whose answer was lost, it may be a primary that is only busy.
        end_handover(follower, Some(Stage::Refused));
    }
    Ok(answer)
}

/// It has not let us log in.
pub(super) fn note_lockout(follower: &Follower) {
    if !follower.role.link.lock().has_asked_heir {
        end_handover(follower, Some(Stage::Refused));
    }
}

/// Ends the `FAILOVER` that has made us a replica, if there is one, or moves it on to `stage`.
fn end_handover(follower: &Follower, stage: Option<Stage>) {
    if follower.rulebook.rules().is_handing_over() {
        follower.rulebook.amend(|rules| match stage {
            _ if !rules.is_handing_over() => {}
            Some(stage) => rules.move_failover(stage),
            None => rules.failover = None,
        });
        follower.role.failover.notify();
    }
}
