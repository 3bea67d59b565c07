//! The clients that are shown every command.

use std::sync::Arc;

use parking_lot::Mutex;

use super::mailbox::Mail;
use super::{Client, Rulebook};

/// One lock gives all of them the lines in the same order.
#[derive(Default)]
pub(crate) struct Monitors(Mutex<Vec<Arc<Client>>>);

/// A client's place among the monitors. No stripe may be locked when it is dropped.
pub(crate) struct Monitoring {
    rulebook: Arc<Rulebook>,
    client: Arc<Client>,
}

impl Monitors {
    pub(super) fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    /// Sends each of them `line`, which is a whole reply.
    pub(crate) fn show(&self, line: Vec<u8>) {
        let mail = Mail::Line(line.into());
        self.0.lock().iter().for_each(|client| client.post(mail.clone()));
    }
}

impl Monitoring {
    pub(crate) fn start(rulebook: Arc<Rulebook>, client: Arc<Client>) -> Self {
        rulebook.monitors.0.lock().push(client.clone());
        // Whether or not it seems needed: the last monitor may be leaving just now.
        rulebook.amend(|_| ());
        Self { rulebook, client }
    }
}

impl Drop for Monitoring {
    fn drop(&mut self) {
        self.rulebook.monitors.0.lock().retain(|it| it.id != self.client.id);
        self.rulebook.amend(|_| ());
    }
}
