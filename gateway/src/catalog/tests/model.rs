//! One set of checks for every kind of catalog: the same answers as the model, and right under races.

use futures_util::TryStreamExt;
use futures_util::future::join_all;

use super::seeds;
use crate::catalog::batch::{MAX_BATCH, MAX_KEY};
use crate::catalog::dump::{Parser, Space};
use crate::catalog::embedded::lineage_key;
use crate::catalog::embedded::tests::Machine;
use crate::catalog::{Batch, Catalog, CatalogError, KeyRange, Start};

/// Short keys from the bytes that trip up orderings and escapes, so that they often meet.
fn key(random: &mut fastrand::Rng) -> Vec<u8> {
    (0..random.usize(1..4)).map(|_| [0, b'\\', 0x80, 0xff][random.usize(..4)]).collect()
}

fn range(random: &mut fastrand::Rng) -> KeyRange {
    let start = key(random);
    KeyRange { end: if random.bool() { key(random) } else { [&start[..], &key(random)].concat() }, start }
}

async fn batch(random: &mut fastrand::Rng, model: &Catalog) -> Batch {
    let mut batch = Batch::default();
    for _ in 0..random.usize(..6) {
        let key = key(random);
        match random.u8(..16) {
            0..6 => batch.put_bytes(key, vec![random.u8(..2); random.usize(..3)]),
            6..9 => batch.delete(key),
            9..12 => batch.add(key, random.i64(-2..3)),
            12 => batch.expect(key, random.bool().then(|| vec![0; random.usize(..2)].into())),
            13 => batch.expect_empty(range(random)),
            _ => batch.expect(key.clone(), model.get_raw(&[&key]).await.unwrap().remove(0)),
        }
    }
    batch
}

pub(in crate::catalog) async fn exported(catalog: &Catalog) -> Vec<u8> {
    catalog.export().try_collect::<Vec<_>>().await.unwrap().concat()
}

/// Every row of an export, whatever its blocks.
pub(in crate::catalog) async fn rows(catalog: &Catalog) -> Vec<(Space, Vec<u8>, bytes::Bytes)> {
    let (file, mut rows) = (exported(catalog).await, Vec::new());
    let mut parser = Parser::new(&file[..]).await.unwrap();
    while let Some(page) = parser.next().await.unwrap() {
        rows.extend(page.rows.into_iter().map(|(key, value)| (page.space, key, value)));
    }
    rows.retain(|(_, key, _)| *key != lineage_key());
    rows
}

/// Does the same random things to a catalog and to a model that starts out equal to it.
pub(in crate::catalog) async fn agrees_with(catalog: &Catalog, model: &Catalog, seed: u64) {
    let random = &mut fastrand::Rng::with_seed(seed);
    for _ in 0..60 {
        let batch = batch(random, model).await;
        match (model.commit(batch.clone()).await, catalog.commit(batch.clone()).await) {
            (Ok(()), Ok(())) | (Err(CatalogError::Conflict), Err(CatalogError::Conflict)) => {}
            outcomes => panic!("seed {seed}: {outcomes:?} for {batch:?}"),
        }
        let keys: Vec<_> = (0..random.usize(..4)).map(|_| key(random)).collect();
        let keys: Vec<_> = keys.iter().map(Vec::as_slice).collect();
        assert_eq!(catalog.get_raw(&keys).await.unwrap(), model.get_raw(&keys).await.unwrap(), "seed {seed}");
        assert_eq!(catalog.counters(&keys).await.unwrap(), model.counters(&keys).await.unwrap(), "seed {seed}");
        let (range, limit) = (range(random), [0, 1, 3, 1000, usize::MAX][random.usize(..5)]);
        // The embedded catalog keeps one record of its own.
        let own = catalog.get_raw(&[&lineage_key()]).await.unwrap()[0].is_some()
            && (&range.start..&range.end).contains(&&lineage_key());
        let mut found = catalog.scan(&range, limit.saturating_add(own.into())).await.unwrap();
        found.retain(|(key, _)| *key != lineage_key());
        found.truncate(limit);
        assert_eq!(found, model.scan(&range, limit).await.unwrap(), "seed {seed}");
    }
    assert_eq!(rows(catalog).await, rows(model).await, "seed {seed}");
}

async fn commits(catalog: &Catalog, batch: Batch) -> bool {
    match catalog.commit(batch).await {
        Ok(()) => true,
        Err(CatalogError::Conflict) => false,
        Err(error) => panic!("{error}"),
    }
}

/// Races through several handles on one catalog.
pub(in crate::catalog) async fn serialises_races(handles: &[Catalog]) {
    let handle = |at: usize| &handles[at % handles.len()];
    let increments = (0..8).map(|task| async move {
        let mut done = 0;
        while done < 10 {
            let (mut batch, old) = (Batch::default(), handle(task).get_raw(&[b"n"]).await.unwrap().remove(0));
            batch.put_bytes(b"n".to_vec(), vec![old.as_ref().map_or(0, |old| old[0]) + 1]);
            batch.expect(b"n".to_vec(), old);
            batch.add(b"n".to_vec(), 1);
            done += usize::from(commits(handle(task), batch).await);
        }
    });
    join_all(increments).await;
    assert_eq!(handle(0).get_raw(&[b"n"]).await.unwrap(), [Some(vec![80].into())]);
    assert_eq!(handle(1).counters(&[b"n"]).await.unwrap(), [80]);

    for round in 0..40 {
        // As when a bucket is deleted while objects are put into it: either side wins, but never both.
        let (flag, members) = (vec![b'f', round], KeyRange::prefix(vec![b'm', round]));
        let mut batches = vec![Batch::default(); 4];
        for (batch, member) in batches.iter_mut().zip(0..) {
            if member == round % 4 {
                batch.expect_empty(members.clone());
                batch.put_bytes(flag.clone(), vec![]);
            } else {
                batch.expect(flag.clone(), None);
                batch.put_bytes(vec![b'm', round, member], vec![]);
            }
        }
        let won = join_all(batches.into_iter().enumerate().map(|(at, batch)| commits(handle(at), batch))).await;
        let winners = won.iter().filter(|won| **won).count();
        assert_eq!(winners, if won[usize::from(round % 4)] { 1 } else { 3 }, "round {round}");
        assert_eq!(handle(0).scan(&members, 9).await.unwrap().len(), if winners == 1 { 0 } else { 3 });

        // Nothing but the range itself orders these.
        let range = KeyRange::prefix(vec![b'r', round]);
        let firsts = (0..4).map(|task| {
            let mut batch = Batch::default();
            batch.expect_empty(range.clone());
            batch.put_bytes(vec![b'r', round, task], vec![]);
            commits(handle(task.into()), batch)
        });
        assert_eq!(join_all(firsts).await.into_iter().filter(|won| *won).count(), 1, "round {round}");
    }
}

pub(in crate::catalog) async fn takes_batches_up_to_the_limits(catalog: &Catalog) {
    let mut random = fastrand::Rng::with_seed(0);
    let batch = |key: &[u8], len| {
        let mut batch = Batch::default();
        batch.put_bytes(key.to_vec(), vec![7; len]);
        batch
    };
    let key: Vec<_> = (0..=MAX_KEY).map(|_| random.u8(..)).collect();
    assert!(catalog.commit(batch(&key, 0)).await.is_err());
    assert!(catalog.commit(batch(b"k", MAX_BATCH)).await.is_err());
    catalog.commit(batch(&key[1..], MAX_BATCH - MAX_KEY)).await.unwrap();
    assert_eq!(catalog.get_raw(&[&key[1..]]).await.unwrap()[0].as_ref().map(|it| it.len()), Some(MAX_BATCH - MAX_KEY));
    assert!(rows(catalog).await.iter().any(|(_, found, _)| *found == key[1..]));
}

#[tokio::test]
async fn the_model_serialises_races() {
    serialises_races(&[Catalog::in_memory()]).await;
}

#[tokio::test]
async fn the_embedded_catalog_agrees_with_the_model_across_restarts() {
    let (mut machine, model) = (Machine::new(0, "4+2", 6), Catalog::in_memory());
    let mut embedded = machine.create().await;
    for seed in seeds(20) {
        agrees_with(&embedded.catalog(), &model, seed).await;
        if seed % 2 == 0 {
            embedded.close().await;
        }
        machine.cut_power();
        embedded = machine.open(Start::Recover).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_embedded_catalog_serialises_races_and_recovers_the_largest_batch() {
    let mut machine = Machine::new(0, "4+2", 6);
    let catalog = machine.create().await.catalog();
    serialises_races(std::slice::from_ref(&catalog)).await;
    takes_batches_up_to_the_limits(&catalog).await;
    let expected = rows(&catalog).await;
    machine.cut_power();
    assert!(rows(&machine.open(Start::Recover).await.unwrap().catalog()).await == expected);
}
