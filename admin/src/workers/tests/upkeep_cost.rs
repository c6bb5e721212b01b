//! Counting and collecting cost what has changed, not what is stored.

use bytes::Bytes;
use tomos_codec::Codec;

use super::process::{Disks, Process};
use crate::status::JobKind;
use crate::workers::health::counts::Counts;

const OBJECTS: u64 = 300;

#[tokio::test]
async fn counting_lists_no_shard_when_servers_are_whole_or_blank() {
    let (disks, drives) = Disks::blank(6, 1 << 30);
    let process = Process::start(disks.clone(), &drives, Default::default()).await.unwrap();
    for path in ["/empty".to_owned(), "/data".to_owned()] {
        assert!(process.succeeds(http::Request::put(path), Bytes::new()).await);
    }
    for key in 0..OBJECTS {
        assert!(process.succeeds(http::Request::put(format!("/data/{key}")), "bytes".into()).await);
    }
    assert!(process.succeeds(http::Request::delete("/data/0"), Bytes::new()).await);
    let listed = || process.context.totals.chunks_listed.load(std::sync::atomic::Ordering::Relaxed);
    let figures = |counts: Counts| (counts.chunks, counts.degraded, counts.repairable, counts.tolerance);

    assert_eq!(figures(process.context.probe_and_recount().await.unwrap()), (OBJECTS - 1, 0, 0, Some(2)));
    let empty = process.context.objects.bucket_id("empty").await.unwrap();
    process.store().protect(empty, Some(Codec::Rs), Some("3+2".parse().ok())).await.unwrap();
    assert!(process.job(JobKind::Protect).await);
    disks.at(&drives[0]).wipe();
    assert_eq!(
        figures(process.context.probe_and_recount().await.unwrap()),
        (OBJECTS - 1, OBJECTS - 1, OBJECTS - 1, Some(1))
    );
    assert_eq!(listed(), 0);

    assert!(process.job(JobKind::Repair).await && process.job(JobKind::Gc).await);
    let after_repair = listed();
    assert!(after_repair >= OBJECTS - 1);
    assert!(process.job(JobKind::Gc).await);
    assert_eq!(listed(), after_repair, "an idle collection");
}
