//! The PostgreSQL catalog against real instances, which each test starts for itself.

use std::time::Duration;

use futures_util::future::join_all;
use tomos_tests::{Authority, Postgres, Proxy, unused_address};

use super::commit::{Arguments, STATEMENT};
use super::connection::Connector;
use super::lane::{Turn, Values};
use super::schema::Version;
use crate::catalog::tests::model::{agrees_with, exported, rows, serialises_races, takes_batches_up_to_the_limits};
use crate::catalog::tests::seeds;
use crate::catalog::{Batch, Catalog, CatalogError, KeyRange, Target, TransferError, import, verify_export};

fn counted_put(key: &str) -> Batch {
    let mut batch = Batch::default();
    batch.expect(key.into(), None);
    batch.put_bytes(key.into(), vec![1]);
    batch.add(b"puts".to_vec(), 1);
    batch
}

async fn puts(catalog: &Catalog) -> i64 {
    catalog.counters(&[b"puts"]).await.unwrap()[0]
}

async fn refusal(url: &str) -> String {
    Catalog::postgres(url).await.err().expect("it should refuse").to_string()
}

#[tokio::test(flavor = "multi_thread")]
async fn it_agrees_with_the_model_and_serialises_races_between_gateways() {
    let postgres = Postgres::start();
    postgres.sql("alter database postgres set default_transaction_isolation = 'repeatable read'");
    let url = postgres.url();
    let gateways: Vec<_> =
        join_all((0..3).map(|_| Catalog::postgres(&url))).await.into_iter().map(Result::unwrap).collect();
    let (model, (connector, _)) = (Catalog::in_memory(), Connector::open(&url).await.unwrap());
    for seed in seeds(20) {
        agrees_with(&gateways[seed as usize % 3], &model, seed).await;
        super::tidy(&connector).await.unwrap();
    }
    assert_eq!(postgres.sql("select from tomos.counters group by key having sum(amount) = 0"), "");
    serialises_races(&gateways).await;
    takes_batches_up_to_the_limits(&gateways[0]).await;

    let mut wide = Batch::default();
    (0..20_000).for_each(|key: u32| wide.put_bytes(key.to_le_bytes().to_vec(), vec![]));
    gateways[0].commit(wide).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn under_the_second_schema_a_new_key_commits_while_another_of_its_bucket_is_held_up() {
    let postgres = Postgres::start();
    let catalog = Catalog::postgres(&postgres.url()).await.unwrap();
    catalog.commit_and_fence(Batch::default()).await.unwrap();
    let first_version = |key: &str| {
        let (mut batch, versions) = (Batch::default(), format!("Vphotographs\0{key}\0").into_bytes());
        batch.expect_empty(KeyRange::prefix(versions.clone()));
        batch.put_bytes([versions, vec![0xff; 8]].concat(), vec![]);
        batch
    };
    let (_, session) = Connector::open(&postgres.url()).await.unwrap();
    let (held, turn) = (first_version("held"), Turn::first_of_new_lane());
    session.batch_execute("begin").await.unwrap();
    let statement = session.version.adapt(STATEMENT);
    session.execute(&*statement, &Arguments::of(&held).for_turn(&turn, session.version)).await.unwrap();

    catalog.commit(first_version("other")).await.unwrap();
    let release = async {
        while postgres.sql("select count(*) from pg_locks where not granted") != "1" {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        session.batch_execute("commit").await.unwrap();
    };
    assert!(matches!(tokio::join!(catalog.commit(first_version("held")), release).0, Err(CatalogError::Conflict)));
    serialises_races(&[catalog]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_applies_once_whichever_of_its_attempts_arrive_and_in_any_order() {
    let postgres = Postgres::start();
    let (catalog, (_, session)) =
        (Catalog::postgres(&postgres.url()).await.unwrap(), Connector::open(&postgres.url()).await.unwrap());
    let attempt = async |number, is_retry, key| {
        let (batch, turn) = (counted_put(key), Turn { lane: -1, number, is_retry });
        session
            .query_one_scalar::<bool, _>(STATEMENT, &Arguments::of(&batch).for_turn(&turn, Version::FIRST))
            .await
            .unwrap()
    };
    assert!(attempt(1, false, "a").await && attempt(1, true, "a").await);
    // The retry is refused, and then the first attempt arrives when its condition holds again.
    assert!(!attempt(2, true, "a").await);
    postgres.sql("delete from tomos.entries");
    assert!(!attempt(2, false, "a").await);
    // An attempt that was given up on arrives after the lane's next batch.
    assert!(attempt(4, false, "b").await && !attempt(3, false, "c").await);
    assert_eq!(puts(&catalog).await, 2);

    // A commit whose connection breaks while it waits for a lock still runs, and its retry learns the outcome.
    let proxy = Proxy::to(postgres.address());
    let through_proxy = Catalog::postgres(&Postgres::url_of(&[proxy.address()])).await.unwrap();
    session.batch_execute("begin; lock tomos.counters").await.unwrap();
    let commit = tokio::spawn(async move { through_proxy.commit(counted_put("d")).await });
    let waiting = async |count: &str| {
        while postgres.sql("select count(*) from pg_locks where not granted") != count {
            assert!(!commit.is_finished());
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    waiting("1").await;
    proxy.drop_connections();
    waiting("2").await;
    session.batch_execute("commit").await.unwrap();
    commit.await.unwrap().unwrap();
    assert_eq!(puts(&catalog).await, 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_export_goes_on_past_a_long_run_of_counters_at_zero() {
    let postgres = Postgres::start();
    let catalog = Catalog::postgres(&postgres.url()).await.unwrap();
    catalog.commit(counted_put("key")).await.unwrap();
    postgres.sql("insert into tomos.counters select int8send(n), 0, 0 from generate_series(1, 50000) n");
    assert_eq!(rows(&catalog).await.into_iter().map(|(_, key, _)| key).collect::<Vec<_>>(), [&b"key"[..], b"puts"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_follows_a_promotion_and_does_not_go_back_to_the_old_primary() {
    let mut primary = Postgres::start();
    let mut standby = primary.synchronous_standby();
    let catalog = Catalog::postgres(&Postgres::url_of(&[standby.address(), primary.address()])).await.unwrap();
    catalog.commit(counted_put("before")).await.unwrap();
    primary.kill();
    let error = catalog.get_raw(&[b"before"]).await.unwrap_err();
    assert!(matches!(&error, CatalogError::Unavailable(why) if why.contains("does not allow writes")), "{error}");
    standby.promote();
    catalog.commit(counted_put("after")).await.unwrap();
    assert_eq!(puts(&catalog).await, 2);

    standby.kill();
    primary.restart();
    assert!(catalog.get_raw(&[b"after"]).await.unwrap_err().to_string().contains("former primary"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_database_that_falls_silent_is_unavailable_until_it_answers_again() {
    let postgres = Postgres::start();
    let proxy = Proxy::to(postgres.address());
    let catalog = Catalog::postgres(&Postgres::url_of(&[proxy.address()])).await.unwrap();
    catalog.commit(counted_put("a")).await.unwrap();
    assert_eq!(puts(&catalog).await, 1);
    proxy.stall_after(0);
    let (get, counters) = tokio::join!(catalog.get_raw(&[b"a"]), catalog.counters(&[b"puts"]));
    assert!(matches!((get, counters), (Err(CatalogError::Unavailable(_)), Err(CatalogError::Unavailable(_)))));
    proxy.heal();
    catalog.commit(counted_put("b")).await.unwrap();
    assert_eq!(puts(&catalog).await, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn opening_names_what_is_wrong_and_checks_certificates_as_asked() {
    let postgres = Postgres::start();
    let (url, address, nowhere) = (postgres.url(), postgres.address(), unused_address());
    let message = refusal(&format!("postgres://tomos:hush@{nowhere}/postgres")).await;
    assert!(
        message.contains(&nowhere.to_string()) && message.contains("refused") && !message.contains("hush"),
        "{message}"
    );
    assert!(refusal(&format!("postgres://tomos@{address}/other")).await.contains("database \"other\" does not exist"));
    postgres.sql("create role guest login");
    assert!(refusal(&format!("postgres://guest@{address}/postgres")).await.contains("permission denied"));
    postgres.sql("create schema tomos authorization guest");
    Catalog::postgres(&format!("postgres://guest@{address}/postgres"))
        .await
        .unwrap()
        .commit(counted_put("a"))
        .await
        .unwrap();
    assert!(refusal(&format!("{url}?sslmode=require")).await.contains("does not support TLS"));

    let (authority, stranger) = (Authority::generate(), Authority::generate());
    let (for_another_host, unrelated) = (authority.issue(nowhere.ip()), stranger.issue(address.ip()));
    let with = |mode, roots: &std::path::Path| format!("{url}?sslmode={mode}&sslrootcert={}", roots.display());
    postgres.enable_tls(&for_another_host);
    for good in [format!("{url}?sslmode=require"), with("verify-ca", &for_another_host.authority)] {
        assert_eq!(puts(&Catalog::postgres(&good).await.unwrap()).await, 1);
    }
    assert!(refusal(&with("verify-full", &for_another_host.authority)).await.contains("not valid for name"));
    assert!(refusal(&with("require", &unrelated.authority)).await.contains("invalid peer certificate"));

    postgres.sql("update tomos.version set version = 3");
    assert!(refusal(&url).await.contains("schema version 3"));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_import_is_all_or_nothing_and_only_into_an_empty_database() {
    let (postgres, source) = (Postgres::start(), Catalog::in_memory());
    for key in 0..5000 {
        source.commit(counted_put(&key.to_string())).await.unwrap();
    }
    let (file, target) = (exported(&source).await, Target::Postgres(postgres.url()));
    let cut_short = import(&target, &file[..file.len() - 1], Batch::default()).await;
    assert!(matches!(cut_short, Err(TransferError::Damaged(_))));
    let summary = import(&target, &file[..], counted_put("extra")).await.unwrap();
    assert_eq!((summary.entries, summary.counters), (5000, 1));
    assert_eq!(verify_export(&file[..]).await.unwrap(), summary);
    assert!(matches!(import(&target, &file[..], Batch::default()).await, Err(TransferError::NotEmpty(_))));

    source.commit(counted_put("extra")).await.unwrap();
    assert!(rows(&Catalog::postgres(&postgres.url()).await.unwrap()).await == rows(&source).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_is_acknowledged_only_once_the_synchronous_standby_has_it() {
    let primary = Postgres::start();
    let mut standby = primary.synchronous_standby();
    let before_the_reload = Catalog::postgres(&primary.url()).await.unwrap();
    before_the_reload.commit(counted_put("first")).await.unwrap();
    primary.set("synchronous_commit", "local");
    let after_the_reload = Catalog::postgres(&primary.url()).await.unwrap();
    standby.kill();

    let commit = |catalog: &Catalog, key| {
        let catalog = catalog.clone();
        tokio::spawn(async move { catalog.commit(counted_put(key)).await })
    };
    let commits = [commit(&before_the_reload, "a"), commit(&after_the_reload, "b")];
    let waiters = "from pg_stat_activity where wait_event = 'SyncRep'";
    let both_wait_apart_from = async |earlier: &str| loop {
        assert!(commits.iter().all(|commit| !commit.is_finished()), "a commit did not wait for the standby");
        let ids = primary.sql(&format!("select pid {waiters}"));
        if ids.lines().filter(|id| !earlier.lines().any(|it| it == *id)).count() == 2 {
            break ids;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    };
    let first = both_wait_apart_from("").await;
    primary.sql(&format!("select pg_cancel_backend(pid) {waiters}"));
    both_wait_apart_from(&first).await;
    assert!(after_the_reload.check_writable().await.unwrap_err().to_string().contains("synchronous standby"));

    standby.restart();
    for commit in commits {
        // A slow standby may outlast the commit's time limit, which is an error and no acknowledgement.
        assert!(!matches!(commit.await.unwrap(), Err(CatalogError::Conflict)));
    }
    assert_eq!(puts(&after_the_reload).await, 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn raising_the_schema_shuts_out_the_old_statements_and_fails_no_commit_of_this_release() {
    let postgres = Postgres::start();
    let [raising, other] = [(); 2].map(|()| postgres.url());
    let (raising, other) = (Catalog::postgres(&raising).await.unwrap(), Catalog::postgres(&other).await.unwrap());
    let (_, old) = Connector::open(&postgres.url()).await.unwrap();
    let (read, write) = ("select from tomos.entries where key = 'a'", old.prepare(STATEMENT).await.unwrap());
    let read = old.prepare(read).await.unwrap();
    old.query(&read, &[]).await.unwrap();

    let writers = join_all((0..8).map(async |writer| {
        for n in 0..50 {
            let (key, mut blind) = (format!("{writer}-{n}"), Batch::default());
            other.commit(counted_put(&key)).await.unwrap();
            blind.put_bytes(key.clone().into(), vec![2]);
            other.commit(blind).await.unwrap();
            assert_eq!(other.get_raw(&[key.as_bytes()]).await.unwrap()[0].as_deref(), Some(&[2][..]));
        }
    }));
    let raise = async {
        while puts(&raising).await < 50 {}
        assert!(matches!(raising.commit_and_fence(counted_put("0-0")).await, Err(CatalogError::Conflict)));
        old.query(&read, &[]).await.unwrap();
        raising.commit_and_fence(counted_put("level")).await.unwrap();
        raising.commit_and_fence(counted_put("again")).await.unwrap();
    };
    tokio::join!(writers, raise);
    assert_eq!((puts(&other).await, rows(&raising).await.len()), (402, 403));

    let (batch, turn) = (Batch::default(), Turn::first_of_new_lane());
    for refused in
        [old.query(&read, &[]).await, old.query(&write, &Arguments::of(&batch).for_turn(&turn, Version::FIRST)).await]
    {
        assert!(super::describe(&refused.unwrap_err()).contains("upgrade tomos"));
    }
}
