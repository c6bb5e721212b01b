//! Confirming a catalog that is older than the drives.

use std::sync::atomic::Ordering;

use bytes::Bytes;
use tomos_chunkstore::Authority;
use tomos_gateway::catalog::Batch;

use super::process::{Disks, Process};
use crate::store::authority;

#[tokio::test]
async fn a_catalog_that_is_first_found_to_be_behind_when_it_is_confirmed_is_relinked() {
    let (disks, drives) = Disks::blank(3, 1 << 30);
    let process = Process::start(disks, &drives, Default::default()).await.unwrap();
    let store = process.store();
    store.blobs.set_pack_below(0);
    assert!(process.succeeds(http::Request::put("/data"), Bytes::new()).await);
    assert!(process.succeeds(http::Request::put("/data/key"), "bytes".into()).await);
    let later = Authority { commits: 1000, ..store.right_to_delete().unwrap() };
    store.cluster().probe(store.map().members[0].id, Some(later)).await;

    process.node.resume_collection().await.unwrap();
    assert_eq!(process.context.totals.chunks_listed.load(Ordering::Relaxed), 1, "relinking walks the drives");
    let reading = authority::read(store, &mut Batch::default()).await.unwrap();
    assert!(!reading.suspended && !reading.behind);
}
