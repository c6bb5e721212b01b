//! Counting requests, bytes and latencies in bounded memory.

use std::collections::BTreeMap;
use std::time::Duration;

/// Latencies are rounded down to this many bits, which is within 1%.
const PRECISION_BITS: u32 = 8;

/// The finished requests of one kind.
#[derive(Default)]
pub(super) struct RequestStats {
    pub(super) requests: u64,
    pub(super) bytes: u64,
    pub(super) slowest: Duration,
    by_microseconds: BTreeMap<u64, u64>,
}

impl RequestStats {
    pub(super) fn record(&mut self, latency: Duration, bytes: u64) {
        let micros = latency.as_micros() as u64;
        let dropped = (u64::BITS - micros.leading_zeros()).saturating_sub(PRECISION_BITS);
        *self.by_microseconds.entry(micros >> dropped << dropped).or_default() += 1;
        self.requests += 1;
        self.bytes += bytes;
        self.slowest = self.slowest.max(latency);
    }

    /// The latency that `percent` of the requests did not exceed.
    pub(super) fn percentile(&self, percent: u64) -> Duration {
        let mut seen = 0;
        let reached = self.by_microseconds.iter().find(|&(_, count)| {
            seen += count;
            seen * 100 >= self.requests * percent
        });
        Duration::from_micros(reached.map_or(0, |(&micros, _)| micros))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_within_one_percent() {
        let mut stats = RequestStats::default();
        (1..=1000).rev().for_each(|millis| stats.record(Duration::from_millis(millis), 2));
        for percent in [50, 90, 99] {
            let ratio = stats.percentile(percent).div_duration_f64(Duration::from_millis(10 * percent));
            assert!((0.99..=1.0).contains(&ratio), "{ratio}");
        }
        assert_eq!((stats.requests, stats.bytes, stats.slowest), (1000, 2000, Duration::from_secs(1)));
    }
}
