//! The latest things that happened, for the dashboard and `tomos events`. Each is logged too.

use std::collections::VecDeque;
use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

use crate::status::{Event, Severity};

const MAX_EVENTS: usize = 200;

/// Seconds since 1970.
pub(crate) fn unix_now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

#[derive(Default)]
pub(crate) struct Events(Mutex<VecDeque<Event>>);

impl Events {
    pub(crate) fn record(&self, severity: Severity, message: String) {
        match severity {
            Severity::Info => tracing::info!(event = ?message),
            Severity::Warning => tracing::warn!(event = ?message),
            Severity::Error => tracing::error!(event = ?message),
        }
        let mut events = self.0.lock();
        events.push_front(Event { at: unix_now(), severity, message });
        events.truncate(MAX_EVENTS);
    }

    /// Newest first.
    pub(crate) fn all(&self) -> Vec<Event> {
        self.0.lock().iter().cloned().collect()
    }
}
