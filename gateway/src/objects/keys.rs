//! Where the records of buckets and objects lie in the catalog.
//!
//! Keys begin with the bucket's name, not its id, so that one read fetches a bucket and an object together. A bucket
//! is deleted only when empty, so a new one of the same name inherits nothing. No name or object key holds a zero byte.

use super::multipart::UploadId;
use super::multipart::part_list::ListId;
use super::version::{Place, VersionId};
use crate::blobs::BucketId;
use crate::catalog::{KeyRange, Table};

pub(super) fn bucket(name: &str) -> Vec<u8> {
    Table::Bucket.key(&[name.as_bytes()])
}

/// The start of every key of `table` whose object key begins with `prefix`.
pub(super) fn within(table: Table, bucket: &str, prefix: &str) -> Vec<u8> {
    table.key(&[bucket.as_bytes(), &[0], prefix.as_bytes()])
}

pub(super) fn setting(bucket: &str, kind: u8) -> Vec<u8> {
    Table::BucketSetting.key(&[bucket.as_bytes(), &[0, kind]])
}

pub(super) fn object(bucket: &str, key: &str) -> Vec<u8> {
    within(Table::Object, bucket, key)
}

/// Where to find the place of a version whose id does not tell it.
pub(super) fn pointer(bucket: &str, key: &str, id: &VersionId) -> Vec<u8> {
    match id {
        VersionId::Null => within(Table::NullVersion, bucket, key),
        id => Table::ForeignId.key(&[bucket.as_bytes(), &[0], key.as_bytes(), &[0], id.to_string().as_bytes()]),
    }
}

/// The numbers are inverted, so that the newest version comes first.
pub(super) fn version(bucket: &str, key: &str, Place { sequence, rank }: Place) -> Vec<u8> {
    let rank = if sequence == 0 { &(!rank).to_be_bytes()[..] } else { &[] };
    Table::Version.key(&[bucket.as_bytes(), &[0], key.as_bytes(), &[0], &(!sequence).to_be_bytes(), rank])
}

pub(super) fn versions(bucket: &str, key: &str) -> KeyRange {
    KeyRange::prefix(Table::Version.key(&[bucket.as_bytes(), &[0], key.as_bytes(), &[0]]))
}

pub(super) fn upload(bucket: &str, key: &str, id: UploadId) -> Vec<u8> {
    Table::Upload.key(&[bucket.as_bytes(), &[0], key.as_bytes(), &[0], &id.0])
}

pub(super) fn part(upload: UploadId, number: u16) -> Vec<u8> {
    Table::Part.key(&[&upload.0, &number.to_be_bytes()])
}

pub(super) fn parts(upload: UploadId) -> KeyRange {
    KeyRange::prefix(Table::Part.key(&[&upload.0]))
}

/// A page is found by the offset at which it ends. Its number tells apart an empty last page.
pub(super) fn part_list_page(list: ListId, end: u64, number: u8) -> Vec<u8> {
    Table::PartList.key(&[&list, &end.to_be_bytes(), &[number]])
}

pub(super) fn part_list(list: ListId) -> KeyRange {
    KeyRange::prefix(Table::PartList.key(&[&list]))
}

/// The counters of object versions and of their bytes, for one bucket or for the store.
pub(super) fn usage(bucket: Option<BucketId>) -> [Vec<u8>; 2] {
    let id = bucket.map(BucketId::to_bytes);
    [b"n", b"s"].map(|which| Table::Object.key(&[which, id.as_ref().map_or(&[], |id| id)]))
}

/// The counter of the bytes in a bucket's unfinished uploads.
pub(super) fn unfinished_bytes(bucket: BucketId) -> Vec<u8> {
    Table::Object.key(&[b"u", &bucket.to_bytes()])
}

/// The bucket's name and the object's key in a key of the object, version or upload table.
pub(super) fn split(catalog_key: &[u8]) -> (&str, &str) {
    let fields = catalog_key.get(1..).unwrap_or_default().split(|byte| *byte == 0);
    let mut names = fields.map(|field| std::str::from_utf8(field).unwrap_or_default());
    (names.next().unwrap_or_default(), names.next().unwrap_or_default())
}
