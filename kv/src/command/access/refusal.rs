//! What is said and kept of a request that is not allowed.

use rdma_kv_protocol::resp::Version;

use super::Denial;
use crate::command::error::MAX_QUOTED;
use crate::command::families::client;
use crate::command::{Args, Error, Session};
use crate::config::MAX_LOG_LEN;
use crate::shared::{Incident, Reason};

/// The most of a key, a channel or an unknown user's name that the log keeps.
const MAX_LOGGED: usize = 1 << 10;

/// When a request was refused.
#[derive(Clone, Copy)]
pub(in crate::command) enum Context {
    /// As it came from its client.
    Request,
    /// At `EXEC`, though it was allowed when it was queued.
    Exec,
    Script,
}

impl Denial {
    /// Logs it, and returns the client's error.
    #[cold]
    pub(in crate::command) fn refuse(
        self,
        args: Args<'_>,
        context: Context,
        session: &Session,
        version: Option<Version>,
    ) -> Error {
        let user = &session.login.user().name;
        let reason = match self {
            Self::Database(_) => Reason::Database,
            Self::Command => Reason::Command,
            Self::Key(_) | Self::Pattern(_) => Reason::Key,
            Self::Channel(_) => Reason::Channel,
        };
        let (place, prefix) = match context {
            Context::Request if session.multi.transaction.is_some() => ("multi", "NOPERM "),
            Context::Request => ("toplevel", "NOPERM "),
            Context::Exec => (
                "multi",
                "NOPERM ACLs rules changed between the moment the transaction was accumulated and \
                 the EXEC call. This command is no longer allowed for the following reason: ",
            ),
            Context::Script => ("lua", "ERR ACL failure in script: "),
        };
        session.publish(version.unwrap_or_else(|| session.client().status.lock().version));
        report(reason, place, self.object(args), user.as_bytes(), session);
        // As in Valkey, only the log names the key.
        Error::text(match self {
            Self::Database(_) => format!("{prefix}No permissions to access database"),
            Self::Key(_) => format!("{prefix}No permissions to access a key"),
            Self::Channel(_) => format!("{prefix}No permissions to access a channel"),
            Self::Command => format!("{prefix}{}", self.explain(user, args)),
            Self::Pattern(_) => format!("ERR {}", self.explain(user, args)),
        })
    }

    /// As `ACL DRYRUN` does.
    pub(in crate::command) fn explain(self, user: &str, args: Args<'_>) -> String {
        let object = self.object(args);
        let object = String::from_utf8_lossy(&object[..object.len().min(MAX_QUOTED)]);
        let deed = match self {
            Self::Database(0) => format!("access a database that '{object}' uses"),
            Self::Database(_) => format!("access database {object}"),
            Self::Command => format!("run the '{object}' command"),
            Self::Key(_) => format!("access the '{object}' key"),
            Self::Channel(_) => format!("access the '{object}' channel"),
            Self::Pattern(at) => {
                let option = String::from_utf8_lossy(&args[at - 1]).to_ascii_uppercase();
                return format!(
                    "{option} option of SORT denied due to insufficient ACL permissions."
                );
            }
        };
        format!("User {user} has no permissions to {deed}")
    }

    fn object(self, args: Args<'_>) -> &[u8] {
        match self {
            Self::Command | Self::Database(0) => args.command.name.as_bytes(),
            Self::Database(at) | Self::Key(at) | Self::Channel(at) | Self::Pattern(at) => {
                args.at(at)
            }
        }
    }
}

/// Counts an incident, and enters it in `ACL LOG`.
pub(in crate::command) fn report(
    reason: Reason,
    context: &'static str,
    object: &[u8],
    user: &[u8],
    session: &Session,
) {
    let server = &session.server;
    server.traffic.events.lock().denials[reason as usize] += 1;
    let [object, user] = [object, user].map(|text| text[..text.len().min(MAX_LOGGED)].into());
    let mut client = client::line(session.client());
    client.pop();
    let incident = Incident { reason, context, object, user };
    server.access_log.lock().push(
        incident,
        client,
        session.rules.config.acl_log_len.min(MAX_LOG_LEN),
    );
}
