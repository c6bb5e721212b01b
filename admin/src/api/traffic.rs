//! The last few minutes of this gateway's S3 traffic, so that the dashboard's charts are full when it opens.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::State;
use parking_lot::Mutex;
use serde::Serialize;
use tomos_gateway::Timestamp;
use tomos_gateway::s3::Totals;
use utoipa::ToSchema;

use super::Shared;
use super::extract::Json;
use crate::node::Node;

const INTERVAL: Duration = Duration::from_secs(2);
const MAX_SAMPLES: usize = 150;

/// Averages over a few seconds.
#[derive(Clone, Serialize, ToSchema)]
struct Sample {
    /// The end of those seconds, counted from 1970.
    at: f64,
    requests_per_second: f64,
    /// Replies with a status of 500 or more.
    errors_per_second: f64,
    bytes_in_per_second: f64,
    bytes_out_per_second: f64,
    /// Null if there was no request.
    mean_latency_seconds: Option<f64>,
}

/// Recent traffic.
#[derive(Serialize, ToSchema)]
pub(super) struct Traffic {
    /// Oldest first.
    samples: Vec<Sample>,
}

impl Sample {
    fn between(before: &Totals, after: &Totals, elapsed: Duration) -> Self {
        let growth = |total: fn(&Totals) -> u64| total(after).saturating_sub(total(before)) as f64;
        let rate = |total| growth(total) / elapsed.as_secs_f64();
        let requests = growth(|totals| totals.requests);
        Sample {
            at: Timestamp::now().0 as f64 / 1e3,
            requests_per_second: rate(|totals| totals.requests),
            errors_per_second: rate(|totals| totals.errors),
            bytes_in_per_second: rate(|totals| totals.bytes_in),
            bytes_out_per_second: rate(|totals| totals.bytes_out),
            mean_latency_seconds: (requests > 0.0).then(|| growth(|totals| totals.latency_micros) / 1e6 / requests),
        }
    }
}

#[derive(Default)]
pub(super) struct History(Mutex<VecDeque<Sample>>);

impl History {
    /// Takes samples for as long as the node lives.
    pub(super) fn record(node: &Arc<Node>) -> Arc<History> {
        let history = Arc::new(History::default());
        let (samples, mut last, node) = (history.clone(), (node.s3.totals(), Instant::now()), Arc::downgrade(node));
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(INTERVAL).await;
                let Some(totals) = node.upgrade().map(|node| node.s3.totals()) else { return };
                samples.push(Sample::between(&last.0, &totals, last.1.elapsed()));
                last = (totals, Instant::now());
            }
        });
        history
    }

    fn push(&self, sample: Sample) {
        let mut samples = self.0.lock();
        if samples.len() == MAX_SAMPLES {
            samples.pop_front();
        }
        samples.push_back(sample);
    }
}

/// Report this gateway's S3 traffic over the last five minutes
#[utoipa::path(get, path = "/api/v1/traffic", tag = "Monitoring",
    responses((status = 200, description = "A sample every two seconds", body = Traffic)))]
pub(super) async fn traffic(State(api): Shared) -> Json<Traffic> {
    Json(Traffic { samples: api.traffic.0.lock().iter().cloned().collect() })
}
