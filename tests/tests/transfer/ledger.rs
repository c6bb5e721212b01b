//! Every acknowledged change reaches the webhook and the replica, while gateways are killed and the targets are away.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use tomos_tests::{Answer, Bucket, Mock, Store, seed, wait_until};

use crate::{
    EVERYTHING, history, notification_rule, records, replication_rule, small_store, versioned_bucket,
    wait_until_delivered,
};

const WRITERS: u64 = 4;
const KEYS: u64 = 12;
/// Between two faults.
const CHANGES: u64 = 40;

/// Each key, version id and body that was acknowledged. A delete marker has no body.
type Ledger = Vec<(String, String, Option<String>)>;

/// Ends the writers even if the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

fn write_until_stopped(buckets: &[Bucket], writer: u64, stop: &AtomicBool, count: &AtomicU64) -> Ledger {
    let (mut random, mut ledger) = (fastrand::Rng::with_seed(seed() + writer), Ledger::new());
    while !stop.load(SeqCst) {
        let (bucket, key) = (&buckets[random.usize(..buckets.len())], random.u64(..KEYS).to_string());
        let body = (random.u8(..5) > 0).then(|| random.u64(..).to_string());
        let request =
            body.as_ref().map_or_else(|| bucket.request("DELETE", &key), |body| bucket.request("PUT", &key).body(body));
        if let Some(response) = request.try_send().ok().filter(|response| response.status < 300) {
            ledger.push((key, response.version(), body));
            count.fetch_add(1, SeqCst);
        }
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    ledger
}

fn nothing_acknowledged_is_lost(mut near: Store) {
    let (mut far, is_away) = (small_store(), Arc::new(AtomicBool::new(false)));
    let flag = is_away.clone();
    let webhook = Mock::start(move |_| Answer::of(if flag.load(SeqCst) { 503 } else { 200 }, ""));
    let (bucket, copy) = (versioned_bucket(&near, "photos"), versioned_bucket(&far, "copy"));
    near.remote_add("far", &far.s3_url()).succeeds();
    near.cli(&format!("webhook add hook {}", webhook.url())).succeeds();
    bucket.configure("", "replication", replication_rule("far:copy", EVERYTHING)).expect(200);
    bucket
        .configure(
            "",
            "notification",
            notification_rule("arn:tomos:sqs::hook:webhook", "ObjectCreated ObjectRemoved", ""),
        )
        .expect(200);

    let buckets: Vec<_> = near.gateways.iter().map(|gateway| gateway.s3().bucket("photos")).collect();
    let (stop, count) = (AtomicBool::new(false), AtomicU64::new(0));
    let ledger: Ledger = std::thread::scope(|scope| {
        let (buckets, stop, count) = (&buckets, &stop, &count);
        let writers: Vec<_> =
            (0..WRITERS).map(|n| scope.spawn(move || write_until_stopped(buckets, n, stop, count))).collect();
        let stopper = Stop(stop);
        for round in 0..6 {
            let (goal, heard) = (count.load(SeqCst) + CHANGES, webhook.heard().len());
            wait_until("more changes and deliveries", || count.load(SeqCst) >= goal && webhook.heard().len() > heard);
            is_away.store(round == 1 || round == 2, SeqCst);
            match round {
                1 => far.kill(),
                3 => far.restart(),
                _ => near.gateways[round / 2 % buckets.len()].restart(),
            }
        }
        drop(stopper);
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    });
    wait_until_delivered(&near);

    let listed = history(&bucket, &["Key", "VersionId"]);
    assert_eq!(history(&copy, &["Key", "VersionId"]), listed);
    for (key, id, body) in &ledger {
        let replica = copy.request("GET", key).query("versionId", id).send();
        assert_eq!((replica.status == 200).then(|| replica.text()).ok_or(replica.status), body.clone().ok_or(405));
    }
    // Leaving out repeats, each key's events came in the order of its versions, and so do their sequencers.
    let (mut seen, mut by_key) = (BTreeSet::new(), BTreeMap::<String, Vec<_>>::new());
    for record in records(&webhook) {
        let [key, id, sequencer] =
            ["key", "versionId", "sequencer"].map(|name| record["s3"]["object"][name].as_str().unwrap().to_owned());
        by_key.entry(key).or_default().extend(seen.insert(id.clone()).then_some((id, sequencer)));
    }
    assert!(by_key.values().all(|events| events.is_sorted_by(|a, b| a.1 < b.1)));
    assert!(by_key.values().flat_map(|events| events.iter().rev()).map(|(id, _)| id).eq(&listed[1]));
}

#[test]
fn every_acknowledged_change_is_delivered_with_the_embedded_catalog() {
    nothing_acknowledged_is_lost(small_store());
}

#[test]
fn every_acknowledged_change_is_delivered_with_two_gateways_on_postgresql() {
    nothing_acknowledged_is_lost(Store::builder().servers(3).gateways(2).start());
}
