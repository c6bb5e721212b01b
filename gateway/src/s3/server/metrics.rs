//! Counts of requests, their latency and their bytes.

use std::time::Duration;

use http::StatusCode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

use crate::s3::operations::OPERATIONS;

/// The label of a request that failed before it was matched to an operation.
pub(in crate::s3) const UNMATCHED: &str = "Unmatched";
const LATENCY_BOUNDS: [f64; 13] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0];

type Labels<const N: usize> = [(&'static str, &'static str); N];

/// Sums over all requests since the start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub requests: u64,
    /// Responses with a 5xx status.
    pub errors: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    /// Until the response's status line.
    pub latency_micros: u64,
}

pub(in crate::s3) struct Metrics {
    by_outcome: Family<Labels<2>, Counter>,
    latency: Family<Labels<1>, Histogram>,
    requests: Counter,
    errors: Counter,
    latency_micros: Counter,
    pub(in crate::s3) bytes_in: Counter,
    pub(in crate::s3) bytes_out: Counter,
}

impl Metrics {
    pub(in crate::s3) fn new() -> Self {
        let by_outcome = Family::default();
        // Series that exist from the start show their first increase as a rate.
        for operation in OPERATIONS {
            drop(by_outcome.get_or_create(&[("operation", operation.name), ("status", "2xx")]));
        }
        Metrics {
            by_outcome,
            latency: Family::new_with_constructor(|| Histogram::new(LATENCY_BOUNDS)),
            requests: Counter::default(),
            errors: Counter::default(),
            latency_micros: Counter::default(),
            bytes_in: Counter::default(),
            bytes_out: Counter::default(),
        }
    }

    pub(in crate::s3) fn register(&self, registry: &mut Registry) {
        registry.register("s3_requests", "S3 requests by operation and class of status", self.by_outcome.clone());
        registry.register("s3_request_duration_seconds", "Time until the response's status line", self.latency.clone());
        registry.register("s3_received_bytes", "Bytes of request bodies", self.bytes_in.clone());
        registry.register("s3_sent_bytes", "Bytes of response bodies", self.bytes_out.clone());
    }

    pub(in crate::s3) fn record(&self, operation: &'static str, status: StatusCode, took: Duration) {
        let class = match status.as_u16() {
            ..300 => "2xx",
            300..400 => "3xx",
            400..500 => "4xx",
            _ => "5xx",
        };
        self.by_outcome.get_or_create(&[("operation", operation), ("status", class)]).inc();
        self.latency.get_or_create(&[("operation", operation)]).observe(took.as_secs_f64());
        self.requests.inc();
        self.errors.inc_by(status.is_server_error().into());
        self.latency_micros.inc_by(took.as_micros() as u64);
    }

    pub(in crate::s3) fn totals(&self) -> Totals {
        Totals {
            requests: self.requests.get(),
            errors: self.errors.get(),
            bytes_in: self.bytes_in.get(),
            bytes_out: self.bytes_out.get(),
            latency_micros: self.latency_micros.get(),
        }
    }
}
