//! Sizes, counts and times, written for people.

use std::time::{Duration, UNIX_EPOCH};

/// The last second that RFC 3339 can write.
const END_OF_YEAR_9999: u64 = 253_402_300_799;

/// Such as `1.50 GiB`.
pub(super) fn bytes(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string()
}

/// Such as `12,000`.
pub(super) fn count(count: u64) -> String {
    indicatif::HumanCount(count).to_string()
}

/// Such as `1 server` or `2 servers`.
pub(super) fn plural(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// Such as `2m 5s`.
pub(super) fn duration(seconds: u64) -> String {
    humantime::format_duration(Duration::from_secs(seconds)).to_string()
}

/// Seconds since 1970, in RFC 3339.
pub(super) fn timestamp(seconds: u64) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds.min(END_OF_YEAR_9999))).to_string()
}
