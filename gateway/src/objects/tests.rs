//! The object layer against a small model of S3's versioning, and the lifecycle sweep against the calendar.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::TryStreamExt;

use super::acl::Acl;
use super::bucket::Bucket;
use super::checksum::{Algorithm, Hasher, StoredChecksum};
use super::imported::{Arrival, ForeignVersion, ImportSource, Standing};
use super::lifecycle::{Expiration, Filter, Lifecycle, NoncurrentExpiration, Rule};
use super::list::ListQuery;
use super::outbox::{Cause, Route};
use super::version::{Attributes, Version, VersionId};
use super::write::{Deletion, WriteCondition};
use super::writer::Written;
use super::*;
use crate::Timestamp;
use crate::catalog::{KeyRange, Record, Table};

const ALL: ListQuery<'_> = ListQuery { prefix: "", delimiter: "", after: "", limit: 1000 };

struct Fixture {
    objects: Objects,
    bucket: Bucket,
}

impl Fixture {
    async fn new() -> Self {
        let (objects, bucket) =
            (Objects::new(Blobs::in_memory().await, None), Bucket::new("bucket", Acl::private("root")));
        objects.create_bucket(&bucket, None).await.unwrap();
        Fixture { objects, bucket }
    }

    async fn set_versioning(&self, versioning: Versioning) {
        self.objects.update_bucket(&self.bucket, |bucket| bucket.set_versioning(versioning)).await.unwrap();
    }

    async fn write(&self, body: &[u8]) -> Written {
        let mut writer = self.objects.writer(&self.bucket, None, None).unwrap();
        writer.write(&Bytes::copy_from_slice(body)).await.unwrap();
        writer.finish().await.unwrap()
    }

    /// Imports a version that was written at its source so many days from now.
    async fn import(&self, key: &str, id: VersionId, days: u32, body: &[u8]) {
        self.import_at(key, id, Timestamp::now().plus_days(days), body).await;
    }

    async fn import_at(&self, key: &str, id: VersionId, modified: Timestamp, body: &[u8]) {
        let route = Route { target: "far".into(), destination: Some("source".into()) };
        let source = ImportSource { id: 1, route, had_objects: false, settings: BTreeMap::new() };
        self.objects.set_setting(&self.bucket, Some(&source)).await.unwrap();
        let written = self.write(body).await;
        let content = Some((written.size, hex::encode(written.md5)));
        let foreign = ForeignVersion { id, modified, content };
        let (attributes, pieces) = (Attributes::default(), vec![written]);
        let arrival = Arrival { attributes, cipher: None, pieces, is_multipart: false, checksum: None };
        let before = self.objects.import((&self.bucket, source.id), key, &foreign, &arrival, None).await.unwrap();
        assert_eq!(before, Standing::Missing);
    }

    async fn put(&self, key: &str, body: &[u8]) -> Version {
        let (written, attributes) = (self.write(body).await, Attributes::default());
        self.objects
            .put(&self.bucket, key, &written, &attributes, &WriteCondition::default(), &Cause::default())
            .await
            .unwrap()
    }

    async fn delete(&self, key: &str, version: Option<VersionId>) -> Option<Version> {
        self.objects
            .delete(&self.bucket, key, &Deletion { version, ..Deletion::default() }, &Cause::default())
            .await
            .unwrap()
    }

    async fn delete_versions(&self, key: &str, ids: &[VersionId]) {
        let deletions: Vec<_> =
            ids.iter().map(|id| Deletion { version: Some(id.clone()), ..Deletion::default() }).collect();
        let outcomes = self
            .objects
            .delete_versions(&self.bucket, key, &Vec::from_iter(&deletions), &Cause::default())
            .await
            .unwrap();
        assert!(outcomes.len() == ids.len() && outcomes.iter().all(Result::is_ok));
    }

    async fn read(&self, key: &str, id: Option<VersionId>) -> Option<Vec<u8>> {
        let content = self.objects.lookup("bucket", key, id.as_ref()).await.unwrap().1?.content?;
        let pieces = self.objects.read(&content, None, 0..content.size).await.unwrap();
        Some(pieces.try_collect::<Vec<_>>().await.unwrap().concat())
    }

    /// Each version's key, id and whether it is the latest, read in pages.
    async fn versions(&self, limit: usize) -> Vec<(String, VersionId, bool)> {
        let mut all: Vec<(String, VersionId, bool)> = Vec::new();
        loop {
            let query = ListQuery { after: all.last().map_or("", |last| &last.0), limit, ..ALL };
            let page =
                self.objects.list_versions(&self.bucket, &query, all.last().map(|last| last.1.clone())).await.unwrap();
            all.extend(page.entries.into_iter().map(|(key, listed)| (key, listed.version.id(), listed.is_latest)));
            if !page.truncated {
                return all;
            }
        }
    }

    /// Runs a whole pass of lifecycle work, so many days from now.
    async fn sweep(&self, days: u32) -> u64 {
        self.examine(days).await.1
    }

    /// As [`Fixture::sweep`]. It gives how many entries were examined, and how many expired.
    async fn examine(&self, days: u32) -> (u64, u64) {
        let (mut cursor, mut examined, mut expired) = (LifecycleCursor::default(), 0, 0);
        loop {
            let step = self.objects.lifecycle_step(&mut cursor, Timestamp::now().plus_days(days)).await.unwrap();
            (examined, expired) = (examined + step.examined, expired + step.expired);
            if step.finished {
                return (examined, expired);
            }
        }
    }
}

/// Each key's versions, newest first. A delete marker has no bytes.
type Model = BTreeMap<&'static str, Vec<(VersionId, Option<Vec<u8>>)>>;

async fn compare(fixture: &Fixture, model: &Model, page: usize) {
    let (mut versions, mut current, mut usage) = (Vec::new(), Vec::new(), Usage::default());
    for (key, history) in model {
        let latest = history.first().and_then(|(_, bytes)| bytes.clone());
        current.extend(latest.as_ref().map(|_| *key));
        assert_eq!(fixture.read(key, None).await, latest);
        for (index, (id, bytes)) in history.iter().enumerate() {
            assert_eq!(fixture.read(key, Some(id.clone())).await, *bytes);
            versions.push((key.to_string(), id.clone(), index == 0));
            usage.objects += u64::from(bytes.is_some());
            usage.bytes += bytes.as_ref().map_or(0, |bytes| bytes.len() as u64);
        }
    }
    assert_eq!(fixture.versions(page).await, versions);
    let listed = fixture.objects.list_objects(&fixture.bucket, &ALL).await.unwrap().entries;
    assert!(listed.iter().map(|(key, _)| key).eq(current));
    assert_eq!(fixture.objects.usage().await.unwrap(), usage);
}

#[tokio::test]
async fn random_histories_agree_with_a_model_and_leave_nothing_behind() {
    const KEYS: [&str; 3] = ["a", "a\u{1}", "a/b"];
    for seed in 0..12 {
        let (fixture, mut model, mut random) = (Fixture::new().await, Model::new(), fastrand::Rng::with_seed(seed));
        for step in 0..50u8 {
            let [key, source] = [(); 2].map(|()| KEYS[random.usize(..KEYS.len())]);
            let copied =
                fixture.objects.lookup("bucket", source, None).await.unwrap().1.and_then(|found| found.content);
            let copied_bytes = fixture.read(source, None).await;
            let history = model.entry(key).or_default();
            let (made, bytes) = match (random.u8(..10), copied) {
                (0, _) if step > 8 => {
                    fixture
                        .set_versioning(if random.bool() { Versioning::Enabled } else { Versioning::Suspended })
                        .await;
                    continue;
                }
                (1..3, _) if !history.is_empty() => {
                    fixture.delete(key, Some(history.remove(random.usize(..history.len())).0)).await.unwrap();
                    (None, None)
                }
                (9, _) if history.len() > 1 => {
                    // Some are named twice.
                    let ids: Vec<_> = (0..3).map(|_| history[random.usize(..history.len())].0.clone()).collect();
                    history.retain(|(id, _)| !ids.contains(id));
                    fixture.delete_versions(key, &ids).await;
                    (None, None)
                }
                (3, _) => {
                    let outcome = fixture.delete(key, None).await;
                    history.retain(|_| outcome.as_ref().is_some_and(|marker| marker.content.is_none()));
                    (outcome.filter(|marker| marker.content.is_none()), None)
                }
                (4..6, Some(content)) => {
                    let (attributes, condition) = Default::default();
                    let copy = fixture
                        .objects
                        .put_shared(&fixture.bucket, key, &content, &attributes, &condition, &Cause::default())
                        .await;
                    (Some(copy.unwrap()), copied_bytes)
                }
                _ => {
                    let bytes = vec![step; random.usize(..4)];
                    (Some(fixture.put(key, &bytes).await), Some(bytes))
                }
            };
            if let Some(version) = made {
                history.retain(|(id, _)| *id != version.id());
                history.insert(0, (version.id(), bytes));
            }
            compare(&fixture, &model, random.usize(1..5)).await;
        }
        for (key, id, _) in fixture.versions(1000).await {
            fixture.delete(&key, Some(id)).await.unwrap();
        }
        fixture.objects.delete_bucket(&fixture.bucket).await.unwrap();
        assert_eq!(fixture.objects.0.blobs.totals().await.unwrap().chunks, 0);
        let pointers = KeyRange::prefix(Table::NullVersion.key(&[]));
        assert!(fixture.objects.catalog().scan(&pointers, 1).await.unwrap().is_empty());
    }
}

#[tokio::test]
async fn a_sweep_expires_what_is_due_and_keeps_the_newest_old_versions() {
    let fixture = Fixture::new().await;
    fixture.set_versioning(Versioning::Enabled).await;
    // More versions than one step examines.
    for key in ["logs/a"; 300].into_iter().chain(["other"]) {
        fixture.put(key, b"").await;
    }
    let set_rule = async |keep| {
        let rule = Rule {
            id: "rule".to_owned(),
            enabled: true,
            filter: Filter { prefix: Some("logs/".to_owned()), ..Filter::default() },
            expiration: Some(Expiration::Days(10)),
            noncurrent: Some(NoncurrentExpiration { days: 2, keep }),
            abort_uploads_after_days: None,
        };
        fixture.objects.set_setting(&fixture.bucket, Some(&Lifecycle { rules: vec![rule] })).await.unwrap();
    };
    set_rule(Some(2)).await;
    let before = fixture.versions(1000).await;
    assert_eq!([fixture.sweep(1).await, fixture.sweep(3).await, fixture.sweep(9).await], [0, 297, 0]);
    assert_eq!(fixture.versions(1000).await, [&before[..3], &before[300..]].concat());

    // The current version gives way to a marker, which goes in a later pass, once it is alone.
    set_rule(None).await;
    assert_eq!([fixture.sweep(11).await, fixture.sweep(11).await], [4, 1]);
    assert_eq!(fixture.versions(1000).await, before[300..]);
}

#[tokio::test]
async fn an_imported_version_beneath_an_older_one_gets_its_full_noncurrent_days() {
    let fixture = Fixture::new().await;
    fixture.set_versioning(Versioning::Enabled).await;
    fixture.put("key", b"local").await;
    fixture.import("key", VersionId::Foreign("theirs".into()), 100, b"imported").await;
    let rule = Rule {
        id: "rule".to_owned(),
        enabled: true,
        filter: Filter::default(),
        expiration: None,
        noncurrent: Some(NoncurrentExpiration { days: 30, keep: None }),
        abort_uploads_after_days: None,
    };
    fixture.objects.set_setting(&fixture.bucket, Some(&Lifecycle { rules: vec![rule] })).await.unwrap();
    assert_eq!([fixture.sweep(129).await, fixture.sweep(131).await], [0, 1]);
    assert_eq!(fixture.read("key", None).await.unwrap(), b"local");
}

#[tokio::test]
async fn an_import_of_an_overwritten_object_keeps_the_earlier_one_only_with_versioning_enabled() {
    use Versioning::{Enabled, Off, Suspended};
    for (at_first, then) in [(Off, Off), (Off, Enabled), (Off, Suspended), (Enabled, Enabled), (Enabled, Suspended)] {
        let fixture = Fixture::new().await;
        for (versioning, days, body) in [(at_first, 0, &b"earlier"[..]), (then, 1, b"later")] {
            fixture.set_versioning(versioning).await;
            fixture.import("key", VersionId::Null, days, body).await;
        }
        let mut expected = vec![(VersionId::Null, Some(b"later".to_vec()))];
        if then == Enabled {
            expected.push((fixture.versions(10).await[1].1.clone(), Some(b"earlier".to_vec())));
        }
        compare(&fixture, &Model::from([("key", expected)]), 10).await;
    }
}

#[tokio::test]
async fn imported_overwrites_with_one_time_each_keep_an_id_of_their_own() {
    let (fixture, time) = (Fixture::new().await, Timestamp::now());
    fixture.set_versioning(Versioning::Enabled).await;
    for body in [b"1", b"2", b"3", b"4"] {
        fixture.import_at("key", VersionId::Null, time, body).await;
    }
    let ids = fixture.versions(10).await.into_iter().map(|version| version.1);
    let expected: Vec<_> = ids.zip([b"4", b"3", b"2", b"1"]).map(|(id, body)| (id, Some(body.to_vec()))).collect();
    assert_eq!(expected.len(), 4);
    compare(&fixture, &Model::from([("key", expected)]), 10).await;
}

#[tokio::test]
async fn a_sweep_reads_only_what_its_rules_could_expire() {
    let fixture = Fixture::new().await;
    for key in ["a", "a/1", "a/2", "b", "b/1", "c/1", "z/1", "z/2"] {
        fixture.put(key, b"").await;
    }
    let rule = |prefix: &str, expiration| Rule {
        id: prefix.to_owned(),
        enabled: true,
        filter: Filter { prefix: Some(prefix.to_owned()), ..Filter::default() },
        expiration,
        noncurrent: None,
        abort_uploads_after_days: Some(1),
    };
    let mut rules = Lifecycle { rules: vec![rule("", None)] };
    fixture.objects.set_setting(&fixture.bucket, Some(&rules)).await.unwrap();
    assert_eq!(fixture.examine(9).await, (0, 0));

    rules.rules.extend(["z/", "a/1", "b", "a"].map(|prefix| rule(prefix, Some(Expiration::Days(5)))));
    fixture.objects.set_setting(&fixture.bucket, Some(&rules)).await.unwrap();
    assert_eq!(
        [fixture.examine(1).await, fixture.examine(9).await, fixture.examine(9).await],
        [(7, 0), (7, 7), (0, 0)]
    );
}

#[tokio::test]
async fn a_thousand_versions_of_a_key_go_in_one_commit() {
    let (fixture, mut ids) = (Fixture::new().await, Vec::new());
    fixture.set_versioning(Versioning::Enabled).await;
    fixture.put("key", b"the oldest").await;
    for _ in 0..1000 {
        ids.push(fixture.put("key", b"").await.id());
    }
    let before = fixture.objects.catalog().edits().await.unwrap();
    fixture.delete_versions("key", &ids).await;
    assert_eq!(fixture.objects.catalog().edits().await.unwrap(), before + 1);
    assert_eq!(fixture.read("key", None).await.unwrap(), b"the oldest");
}

#[tokio::test]
async fn a_small_objects_record_is_small() {
    let mut version = Fixture::new().await.put("key", &[0; 4096]).await;
    version.content.as_mut().unwrap().checksum = StoredChecksum::Plain(Hasher::new(Algorithm::Crc32).finish());
    version.attributes.acl = Acl::private("root");
    version.attributes.metadata.push(("content-type".to_owned(), b"application/octet-stream".to_vec()));
    assert!(version.encode().len() <= 100, "{}", version.encode().len());
}
