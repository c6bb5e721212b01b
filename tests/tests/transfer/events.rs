//! Events, as a webhook gets them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serde_json::{Value, json};
use tomos_tests::{ACCESS_KEY, Answer, Mock, Store, wait_until};

use crate::{bucket_of_new_user, notification_rule, put_in_parts, records, small_store, wait_until_delivered};

const HOOK: &str = "arn:tomos:sqs::hook:webhook";

fn willing_webhook(store: &Store, flags: &str) -> Mock {
    let webhook = Mock::start(|_| Answer::of(204, ""));
    store
        .cli(&format!("webhook add hook {}/in?x=1 {flags}", webhook.url()))
        .env("TOMOS_WEBHOOK_TOKEN", "made-up")
        .succeeds();
    webhook
}

#[test]
fn each_change_that_a_rule_covers_arrives_in_order_and_in_amazons_form() {
    let store = small_store();
    let (webhook, bucket, key) = (willing_webhook(&store, ""), store.s3().create_bucket("photos"), "in/a b+é.jpg");
    let filter = |name, value| format!("<FilterRule><Name>{name}</Name><Value>{value}</Value></FilterRule>");
    let filter = format!("<Filter><S3Key>{}{}</S3Key></Filter>", filter("prefix", "in/"), filter("suffix", ".jpg"));
    bucket
        .configure("", "notification", notification_rule(HOOK, "ObjectCreated ObjectRemoved ObjectTagging", &filter))
        .expect(200);
    bucket.configure("", "notification", bucket.setting("", "notification").body).expect(200);
    ["out/a.jpg", "in/a.png"].into_iter().for_each(|other| drop(bucket.put(other, "")));
    let put = bucket.put(key, "four");
    bucket.delete(key);
    bucket.delete(key);
    bucket.enable_versioning();
    bucket.copy("in/a.png", key).send().expect(200);
    put_in_parts(&bucket, key, &[1]);
    bucket.configure(key, "tagging", "<Tagging><TagSet/></Tagging>").expect(200);
    bucket.request("PUT", key).query("acl", "").header("x-amz-acl", "private").send().expect(200);
    let marker = bucket.delete(key).version();
    bucket.batch_delete(&[(key, Some(&marker))]).send().expect(200);
    wait_until_delivered(&store);

    let records = records(&webhook);
    let names: Vec<_> = records.iter().map(|record| record["eventName"].as_str().unwrap()).collect();
    let expected = "ObjectCreated:Put ObjectRemoved:Delete ObjectCreated:Copy ObjectCreated:CompleteMultipartUpload \
                    ObjectTagging:Put ObjectRemoved:DeleteMarkerCreated ObjectRemoved:Delete";
    assert_eq!(names.join(" "), expected);
    assert!(
        records.iter().map(|record| record["s3"]["object"]["sequencer"].as_str().unwrap()).is_sorted_by(|a, b| a < b)
    );
    let (first, object) = (&records[0], &records[0]["s3"]["object"]);
    assert_eq!(
        [&object["key"], &object["size"], &object["eTag"]],
        [&json!("in/a+b%2B%C3%A9.jpg"), &json!(4), &json!(put.etag().trim_matches('"'))]
    );
    assert_eq!([&first["userIdentity"]["principalId"], &first["s3"]["configurationId"]], ["root", "tell"]);
    assert_eq!(first["responseElements"]["x-amz-request-id"], put.required_header("x-amz-request-id"));
    assert_eq!(records[6]["s3"]["object"]["versionId"], marker);
    for heard in webhook.heard() {
        assert_eq!((&*heard.target, heard.header("authorization")), ("/in?x=1", Some("Bearer made-up")));
        assert!(!String::from_utf8_lossy(&heard.body).contains(ACCESS_KEY));
    }
}

#[test]
fn a_webhook_can_ask_for_minios_envelope_and_hears_of_expiry() {
    let store = small_store();
    let (webhook, bucket) = (willing_webhook(&store, "--minio-envelope"), store.s3().create_bucket("photos"));
    bucket
        .configure(
            "",
            "notification",
            notification_rule("arn:minio:sqs:eu:hook:webhook", "ObjectCreated LifecycleExpiration", ""),
        )
        .expect(200);
    bucket
        .request("PUT", "a/b c")
        .header("x-amz-meta-colour", "red")
        .header("content-type", "text/plain")
        .send()
        .expect(200);
    let expire =
        "<Rule><Status>Enabled</Status><Filter/><Expiration><Date>2001-01-01T00:00:00Z</Date></Expiration></Rule>";
    bucket.configure("", "lifecycle", format!("<LifecycleConfiguration>{expire}</LifecycleConfiguration>")).expect(200);
    store.admin("POST", "/api/v1/jobs/lifecycle").send().expect(202);
    wait_until("both events", || webhook.taken().len() == 2);
    let messages: Vec<Value> =
        webhook.taken().iter().map(|heard| serde_json::from_slice(&heard.body).unwrap()).collect();
    assert_eq!(
        [&messages[0]["EventName"], &messages[0]["Key"], &messages[1]["EventName"]],
        ["s3:ObjectCreated:Put", "photos/a/b c", "s3:LifecycleExpiration:Delete"]
    );
    let object = &messages[0]["Records"][0]["s3"]["object"];
    assert_eq!(
        [&object["key"], &object["contentType"], &object["userMetadata"]["X-Amz-Meta-Colour"]],
        ["a%2Fb+c", "text/plain", "red"]
    );
}

#[test]
fn an_owner_may_use_a_webhook_only_while_an_administrator_allows_it() {
    let store = small_store();
    let (webhook, bucket) = (willing_webhook(&store, ""), bucket_of_new_user(&store, "ann"));
    let subscribe = || bucket.configure("", "notification", notification_rule(HOOK, "ObjectCreated", ""));
    assert!(subscribe().expect(400).text().contains("tomos webhook allow hook ann"));
    store.cli("webhook allow hook ann").succeeds();
    bucket.request("DELETE", "").send().expect(204);
    bucket.client.create_bucket("ann");
    subscribe().expect(400);
    store.cli("webhook allow hook ann").succeeds();
    subscribe().expect(200);
    store.cli("webhook disallow hook ann").succeeds();
    bucket.put("key", "");
    store
        .wait_for_status("the rule to be held up", |status| status["advice"].to_string().contains("no longer allowed"));
    assert!(webhook.heard().is_empty());
    store.cli("webhook allow hook ann").succeeds();
    wait_until_delivered(&store);
    assert_eq!(webhook.taken().len(), 1);
}

#[test]
fn a_silent_webhook_costs_a_bounded_backlog_and_holds_up_no_other() {
    let (store, is_silent) =
        (Store::builder().drives(3).flags("--max-backlog 40").start(), Arc::new(AtomicBool::new(true)));
    let flag = is_silent.clone();
    let unruly = Mock::start(move |_| if flag.load(SeqCst) { Answer::Silence } else { Answer::Endless(200) });
    store.cli(&format!("webhook add unruly {}", unruly.url())).succeeds();
    let (willing, [full, other]) =
        (willing_webhook(&store, ""), ["full", "other"].map(|name| store.s3().create_bucket(name)));
    let rule = notification_rule("arn:tomos:sqs::unruly:webhook", "ObjectCreated", "").replace("tell", "a\"} 1\n\\");
    full.configure("", "notification", rule).expect(200);
    other.configure("", "notification", notification_rule(HOOK, "ObjectCreated", "")).expect(200);
    (0..100).for_each(|n| drop(full.put(&n.to_string(), "")));
    other.put("key", "");
    wait_until("the other webhook's event", || willing.taken().len() == 1);
    let status = store.wait_for_status("the oldest to be dropped", |status| status["rules"][0]["given_up"] == 60);
    assert!(status["rules"][0]["backlog"] == 40 && status["advice"].to_string().contains("60 of the events of full"));
    let metrics = store.admin("GET", "/metrics").send().text();
    assert!(
        metrics.contains(r#"tomos_rule_backlog{kind="events",bucket="full",rule="a%22} 1%0A%5C",target="unruly"} 40"#),
        "{metrics}"
    );
    is_silent.store(false, SeqCst);
    wait_until_delivered(&store);
    assert!(unruly.taken().len() == 40 && records(&unruly).iter().any(|record| record["s3"]["object"]["key"] == "99"));
}

#[test]
fn events_that_a_webhook_always_refuses_do_not_hold_up_those_of_other_keys() {
    let store = small_store();
    let picky = Mock::start(|heard| {
        Answer::of(if memchr::memmem::find(&heard.body, b"poison").is_some() { 400 } else { 200 }, "")
    });
    store.cli(&format!("webhook add hook {}", picky.url())).succeeds();
    let bucket = store.s3().create_bucket("photos");
    bucket.configure("", "notification", notification_rule(HOOK, "ObjectCreated", "")).expect(200);
    (0..300).for_each(|n| drop(bucket.put(&format!("poison-{}", n % 18), "")));
    bucket.put("good", "");
    wait_until("the good event", || picky.taken().len() == 1);
    let status = store.wait_for_status("the rest to wait", |status| status["rules"][0]["backlog"] == 300);
    assert_eq!(status["rules"][0]["problem"], "it answers 400");
}
