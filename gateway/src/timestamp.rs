//! A moment, as records keep it. Timestamps are shown and compared with deadlines; they never order writes.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

const DAY_MILLIS: u64 = 86_400_000;
/// The last day that every date format can show, in the year 9999.
const LATEST_MILLIS: u64 = 253_402_128_000_000;

/// Milliseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// The present, by this machine's clock.
    pub fn now() -> Self {
        Timestamp(SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64))
    }

    /// Reads RFC 3339.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let time: jiff::Timestamp = text.contains('T').then(|| text.parse().ok())??;
        u64::try_from(time.as_millisecond()).ok().map(Timestamp)
    }

    pub(crate) fn seconds(self) -> u64 {
        self.0 / 1000
    }

    pub(crate) fn plus_days(self, days: u32) -> Self {
        Timestamp((self.0 + u64::from(days) * DAY_MILLIS).min(LATEST_MILLIS))
    }

    /// The first midnight, UTC, that is not earlier.
    pub(crate) fn ceil_to_midnight(self) -> Self {
        Timestamp(self.0.next_multiple_of(DAY_MILLIS))
    }

    pub(crate) fn civil(self) -> jiff::civil::DateTime {
        let time = jiff::Timestamp::from_millisecond(self.0.min(LATEST_MILLIS) as i64).unwrap_or_default();
        jiff::tz::Offset::UTC.to_datetime(time)
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        UNIX_EPOCH + Duration::from_millis(time.0.min(LATEST_MILLIS))
    }
}

/// RFC 3339, with milliseconds.
impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}Z", self.civil())
    }
}
