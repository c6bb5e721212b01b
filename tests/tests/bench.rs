//! `tomos bench s3`, against Tomos itself.

use serde_json::Value;
use tomos_tests::{Store, Tool, unused_address, wait_until};

fn bench(store: &Store, words: &str) -> Tool {
    store.cli("bench s3").option("--endpoint", store.s3_url()).words(words)
}

/// Each row's load and number of requests.
fn counts(rows: &Value) -> Vec<(&str, u64)> {
    let rows = rows.as_array().unwrap().iter();
    rows.map(|row| (row["load"].as_str().unwrap(), row["requests"].as_u64().unwrap())).collect()
}

#[test]
fn every_load_runs_and_leaves_nothing_behind() {
    let store = Store::start();
    let loads = "--load put,get,range,list,folders,mixed --size 4KiB,5MB --objects 5 --page-size 2 --requests 8";
    let rows = bench(&store, loads).words("--concurrency 3 --json").json();
    let (mixed, plain): (Vec<_>, Vec<_>) = counts(&rows).into_iter().partition(|&(load, _)| load == "mixed");
    assert_eq!(plain, [("fill", 5), ("put", 8), ("get", 8), ("range", 8), ("list", 8), ("folders", 8)].repeat(2));
    assert_eq!(mixed.iter().map(|&(_, requests)| requests).sum::<u64>(), 16);
    for row in rows.as_array().unwrap() {
        let figures = ["p50_ms", "p90_ms", "p99_ms", "max_ms"].map(|name| row[name].as_f64().unwrap());
        assert!(figures[0] > 0.0 && figures.is_sorted() && row["mb_per_s"].as_f64() > Some(0.0), "{row}");
    }
    store.s3().request("HEAD", "/tomos-bench").send().expect(404);
}

#[test]
fn it_speaks_tls_and_can_sign_what_it_uploads() {
    let store = Store::builder().tls().start();
    let table = bench(&store, "--size 100kB --objects 3 --duration 50ms --sign-payload").succeeds();
    let loads: Vec<_> = table.lines().filter_map(|line| line.split(' ').next()).collect();
    assert_eq!(loads, ["LOAD", "fill", "put", "get"]);
}

#[test]
fn kept_objects_are_topped_up_checked_and_removed() {
    let store = Store::start();
    let bucket = store.s3().create_bucket("mine");
    bucket.put("precious", "not the benchmark's");
    let kept = |words| bench(&store, "--bucket mine --keep stock --size 100 --requests 4 --json").words(words);
    assert_eq!(counts(&kept("--objects 1 --load put").json()), [("fill", 1), ("put", 4)]);

    let key = bucket.list().pop().unwrap();
    let mut bytes = bucket.get(&key);
    bucket.put(&key, &bytes[..99]);
    assert!(kept("--objects 1 --load get").fails().contains("too few"));
    assert!(kept("--objects 1 --load list").fails().contains("not of the objects that were written"));
    bytes[99] ^= 1;
    bucket.put(&key, &bytes);
    assert!(kept("--objects 1 --load get").fails().contains("other bytes"));
    bucket.delete(&key);

    assert_eq!(counts(&kept("--objects 20 --load get").json()), [("fill", 20), ("get", 4)]);
    assert_eq!(counts(&kept("--objects 30 --load list").json()), [("fill", 10), ("list", 4)]);
    assert_eq!(counts(&kept("--objects 5 --load folders").json()), [("folders", 4)]);
    assert_eq!(bucket.list().len(), 31);
    bench(&store, "--bucket mine --remove stock").succeeds();
    assert_eq!(bucket.list(), ["precious"]);
}

#[test]
fn an_interrupted_run_cleans_up() {
    let store = Store::start();
    let bucket = store.s3().create_bucket("mine");
    let mut run = bench(&store, "--bucket mine --load put --size 4KiB --concurrency 4 --duration 1h").spawn();
    wait_until("the first object", || !bucket.list().is_empty());
    Tool::new("kill").args(["-INT", &run.id().to_string()]).succeeds();
    let output = run.finish();
    assert!(output.code == Some(1) && output.stderr.contains("interrupted"), "{output}");
    assert_eq!(bucket.list(), [""; 0]);
}

#[test]
fn a_run_that_cannot_work_says_why() {
    let store = Store::start();
    store.s3().create_bucket("versioned").enable_versioning();
    assert!(store.cli("bench s3").fails().contains("--endpoint"));
    assert!(bench(&store, "--bucket versioned").fails().contains("keeps versions"));
    assert!(bench(&store, "").env("TOMOS_SECRET_KEY", "wrong").fails().contains("SignatureDoesNotMatch"));
    assert!(bench(&store, "").option("--endpoint", format!("http://{}", unused_address())).fails().contains("refused"));
}
