//! Import, replication and events: real stores on both ends, and mocks that misbehave.

mod events;
mod import;
mod ledger;
mod replication;
mod unruly_sources;

use serde_json::Value;
use tomos_tests::{Bucket, Gateway, Mock, Store, payload};

const MASTER_KEY: &str = "dHJhbnNmZXItdGVzdC1tYXN0ZXIta2V5LTMyYnl0ZXM=";
const MIB: usize = 1 << 20;
const SSE: &str = "x-amz-server-side-encryption";

fn encrypting_store() -> Store {
    Store::builder().drives(3).env("TOMOS_MASTER_KEY", MASTER_KEY).start()
}

fn small_store() -> Store {
    Store::builder().drives(3).start()
}

fn versioned_bucket(store: &Gateway, name: &str) -> Bucket {
    let bucket = store.s3().create_bucket(name);
    bucket.enable_versioning();
    bucket
}

/// A client of a new user, who owns a new bucket.
fn bucket_of_new_user(store: &Store, name: &str) -> Bucket {
    store.cli(&format!("user add {name}")).succeeds();
    store.cli(&format!("key create {name} --access-key {name}-key --secret-key {name}-made-up-secret")).succeeds();
    store.s3().with_key(&format!("{name}-key"), &format!("{name}-made-up-secret")).create_bucket(name)
}

/// Gives the content.
fn put_in_parts(bucket: &Bucket, key: &str, sizes: &[usize]) -> Vec<u8> {
    let (upload, parts): (_, Vec<_>) =
        (bucket.create_upload(key), sizes.iter().map(|&size| payload(size as u64, size)).collect());
    let etags: Vec<_> =
        (1..).zip(&parts).map(|(number, part)| (number, bucket.upload_part(key, &upload, number, part))).collect();
    bucket.completion(key, &upload, &etags).send().expect(200);
    parts.concat()
}

/// These elements of every version and delete marker, read a few at a time so that paging is tried too.
fn history(bucket: &Bucket, elements: &[&str]) -> Vec<Vec<String>> {
    let first = bucket.request("GET", "").query("versions", "").query("max-keys", "7");
    let (mut request, mut columns) = (first.clone(), vec![Vec::new(); elements.len()]);
    loop {
        let page = request.send().expect(200);
        columns.iter_mut().zip(elements).for_each(|(column, name)| column.extend(page.elements(name)));
        let Some(key) = page.elements("NextKeyMarker").pop() else { return columns };
        request =
            first.clone().query("key-marker", &key).query("version-id-marker", &page.element("NextVersionIdMarker"));
    }
}

/// A rule with these elements and a destination.
fn replication_rule(to: &str, elements: &str) -> String {
    let destination = format!("<Destination><Bucket>arn:tomos:replication::{to}</Bucket></Destination>");
    format!(
        "<ReplicationConfiguration><Role/><Rule><ID>copy</ID><Status>Enabled</Status>{elements}{destination}</Rule></ReplicationConfiguration>"
    )
}

const EVERYTHING: &str = "<Filter/><DeleteMarkerReplication><Status>Enabled</Status></DeleteMarkerReplication>";

/// A rule for these families of events, with any further elements.
fn notification_rule(arn: &str, families: &str, elements: &str) -> String {
    let events: String = families.split(' ').map(|family| format!("<Event>s3:{family}:*</Event>")).collect();
    format!(
        "<NotificationConfiguration><QueueConfiguration><Id>tell</Id><Queue>{arn}</Queue>{events}{elements}</QueueConfiguration></NotificationConfiguration>"
    )
}

/// The record of each event that a webhook has taken.
fn records(webhook: &Mock) -> Vec<Value> {
    webhook
        .taken()
        .iter()
        .map(|heard| serde_json::from_slice::<Value>(&heard.body).unwrap()["Records"][0].take())
        .collect()
}

/// Waits until nothing waits to be sent, and gives the status.
#[track_caller]
fn wait_until_delivered(store: &Gateway) -> Value {
    store.wait_for_status("the outbox to be empty", |status| {
        let rules = status["rules"].as_array().unwrap();
        !rules.is_empty() && rules.iter().all(|rule| rule["backlog"] == 0 && rule["catching_up"] == false)
    })
}
