//! The seeks and flushes that large objects take. It counts and never times, so its result is the same on any machine.

use bytes::Bytes;
use futures_util::future::join_all;
use tomos_chunkstore::disk::Work;

use super::process::{Disks, Process};
use crate::status::JobKind;

const OBJECTS: u64 = 8;
const SIZE: u64 = 16 << 20;

#[tokio::test(flavor = "multi_thread")]
async fn large_objects_cost_a_hard_disk_little_more_than_their_transfer() {
    let (disks, drives) = Disks::blank(6, 16 << 30);
    let process = Process::start(disks.clone(), &drives, Default::default()).await.unwrap();
    assert!(process.succeeds(http::Request::put("/data"), Bytes::new()).await);
    let paths: Vec<_> = (0..OBJECTS).map(|key| format!("/data/{key}")).collect();

    let start = || drives.iter().for_each(|drive| disks.at(drive).start_metering());
    let check = |what: &str, shards: u64, limit: f64| {
        let work: Work = drives.iter().map(|drive| disks.at(drive).work()).sum();
        let cost = work.cost(OBJECTS * SIZE / 4 * shards);
        println!("{what}: cost {cost:.2}, {work:?}");
        assert!((0.9..limit).contains(&cost), "{what} costs {cost:.2}: {work:?}");
        start();
    };
    let body = Bytes::from(vec![7; SIZE as usize]);
    start();
    for path in &paths {
        assert!(process.succeeds(http::Request::put(path), body.clone()).await);
    }
    check("PUTs by one client", 6, 3.3);
    let gets = paths.iter().map(|path| process.succeeds(http::Request::get(path), Bytes::new()));
    assert!(join_all(gets).await.into_iter().all(|succeeded| succeeded));
    check("GETs by several clients", 4, 1.5);
    assert!(process.job(JobKind::Scrub).await);
    // The limits from here on allow for the journal's upkeep, which is a large part of so small a store.
    check("scrub", 6, 2.0);
    disks.at(&drives[0]).wipe();
    // Taking the blank drive into the map and the journal costs the same however much is stored.
    process.context.probe_and_recount().await.unwrap();
    process.store().maintain_journal().await.unwrap();
    start();
    assert!(process.job(JobKind::Repair).await);
    check("rebuilding a drive", 5, 3.0);
}
