//! How often and for how long what has not run is tried again.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// The most redirects in a row. Two nodes may send a command back and forth until they agree.
const MAX_REDIRECTS: usize = 16;

/// A `MOVED` and then an `ASK` are in the course of things, so this many are followed at once.
const PROMPT_REDIRECTS: usize = 3;

/// The pauses double from the first to the last.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// What one call has left. Each method returns the pause before its next try, or `None` to give up.
#[derive(Debug)]
pub(super) struct Retries {
    patience: Duration,
    /// When it first had to wait.
    since: Option<Instant>,
    pause: Duration,
    redirects: usize,
}

impl Retries {
    pub(super) fn new(patience: Duration) -> Self {
        Self { patience, since: None, pause: FIRST_PAUSE, redirects: 0 }
    }

    pub(super) fn after_redirect(&mut self) -> Option<Duration> {
        self.redirects += 1;
        match self.redirects {
            count if count <= PROMPT_REDIRECTS => Some(Duration::ZERO),
            count if count <= MAX_REDIRECTS => self.wait(),
            _ => None,
        }
    }

    /// For a node that is away, a cluster that is down, or keys that are on the move.
    pub(super) fn after_setback(&mut self) -> Option<Duration> {
        self.note_progress();
        self.wait()
    }

    /// Ends a row of redirects.
    pub(super) fn note_progress(&mut self) {
        self.redirects = 0;
    }

    fn wait(&mut self) -> Option<Duration> {
        let left =
            self.patience.checked_sub(self.since.get_or_insert_with(Instant::now).elapsed())?;
        let pause = self.pause.min(left);
        self.pause = LONGEST_PAUSE.min(2 * self.pause);
        Some(pause)
    }
}

/// For how long a node has been of no use, so that not every call has to find that out for itself.
pub(super) struct Outage {
    patience: Duration,
    /// Its start, and when it was last seen to go on.
    span: Cell<Option<(Instant, Instant)>>,
}

impl Outage {
    pub(super) fn new(patience: Duration) -> Self {
        Self { patience, span: Cell::new(None) }
    }

    /// Takes note of an attempt that began at `began`, and has just failed.
    pub(super) fn note(&self, began: Instant) {
        let start = self.start_as_of(began).unwrap_or(began);
        self.span.set(Some((start, Instant::now())));
    }

    pub(super) fn end(&self) {
        self.span.set(None);
    }

    /// Whether it has lasted for as long as a call would wait.
    pub(super) fn is_long(&self) -> bool {
        self.span.get().is_some()
            && self.start_as_of(Instant::now()).is_some_and(|it| it.elapsed() >= self.patience)
    }

    /// One that nobody has looked at for a while may have ended unseen.
    fn start_as_of(&self, time: Instant) -> Option<Instant> {
        let memory = self.patience.saturating_add(LONGEST_PAUSE);
        self.span.get().filter(|&(_, seen)| time.duration_since(seen) < memory).map(|span| span.0)
    }
}
