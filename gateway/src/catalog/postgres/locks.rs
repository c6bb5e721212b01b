//! The advisory locks that make a batch serializable.
//!
//! A batch locks each key that it reads (shared) or writes (exclusive). Above a key are scopes, each of which is all
//! the keys with some prefix, and above those is one root. A batch shares the locks above its keys, and takes the
//! lowest one that covers a range exclusively. All take them in one order.
//!
//! **Invariant:** every key that begins with a scope's prefix lies in that scope, and every gateway on a database
//! computes the same scopes. So they are part of the schema, and change only with its version.

use std::collections::BTreeMap;

use crc_fast::CrcAlgorithm;

use super::schema::Version;
use crate::catalog::batch::{Change, Condition};
use crate::catalog::{Batch, KeyRange, Table};

/// A batch that would take more locks takes coarser ones. PostgreSQL has room for 64 for each connection by default.
const MAX_LOCKS: usize = 48;
/// The length of a group's prefix in a table that is not divided by bucket: the table, and mostly an upload or a lease.
const GROUP_LEN: usize = 9;
/// The tables whose keys begin with a bucket's name and a zero byte. In some, an object's key and another one follow.
const BY_BUCKET: [Table; 5] = [Table::BucketSetting, Table::Object, Table::Version, Table::NullVersion, Table::Upload];

/// From coarse to fine.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Level {
    Root,
    /// A bucket's part of a table, or the keys that share their first bytes.
    Group,
    /// The versions or the uploads of one object.
    Object,
    Key,
}

const FINEST_FIRST: [Level; 4] = [Level::Key, Level::Object, Level::Group, Level::Root];

/// A level, and the prefix or key that is locked there.
type Scope<'a> = (Level, &'a [u8]);

fn id_of((level, name): Scope) -> i64 {
    let class: i64 = match level {
        Level::Root => 0x746f_6d70,
        Level::Group => 0x746f_6d71,
        Level::Key => 0x746f_6d72,
        Level::Object => 0x746f_6d74,
    };
    class << 32 | crc_fast::checksum(CrcAlgorithm::Crc32Iscsi, name) as i64
}

/// The scopes that a key lies in, from the root down to the key itself.
fn scopes_of(key: &[u8], version: Version) -> Vec<Scope<'_>> {
    let mut scopes = vec![(Level::Root, &[][..])];
    if version > Version::FIRST && BY_BUCKET.iter().any(|table| key.first() == Some(&(*table as u8))) {
        let names = memchr::memchr_iter(0, key).map(|end| &key[..=end]);
        scopes.extend([Level::Group, Level::Object].into_iter().zip(names));
    } else {
        scopes.push((Level::Group, &key[..key.len().min(GROUP_LEN)]));
    }
    scopes.push((Level::Key, key));
    scopes
}

/// The scopes that all of a range lies in.
fn scopes_around(range: &KeyRange, version: Version) -> Vec<Scope<'_>> {
    let covers = |&(level, prefix): &Scope| {
        // A key that is shorter than a group's prefix has a group to itself.
        let holds_longer_keys = || scopes_of(&[prefix, &[1]].concat(), version).contains(&(level, prefix));
        level == Level::Root || (holds_longer_keys() && range.end <= KeyRange::prefix(prefix.to_vec()).end)
    };
    scopes_of(&range.start, version).into_iter().take_while(covers).collect()
}

/// Whether each lock is exclusive, with none finer than `finest`.
fn down_to(finest: Level, batch: &Batch, version: Version) -> BTreeMap<i64, bool> {
    let mut locks = BTreeMap::new();
    let mut take = |scopes: Vec<Scope>, exclusive: bool| {
        let taken = scopes.partition_point(|(level, _)| *level <= finest);
        // To hold a coarse lock in place of those below it, a batch must keep out their writers.
        let lowest_is_exclusive = exclusive || taken < scopes.len();
        for (at, scope) in scopes[..taken].iter().enumerate() {
            let is_lowest = at + 1 == taken;
            *locks.entry(id_of(*scope)).or_default() |= is_lowest && lowest_is_exclusive;
        }
    };
    for condition in &batch.conditions {
        match condition {
            Condition::Holds(key, _) => take(scopes_of(key, version), false),
            Condition::Empty(range) => take(scopes_around(range, version), true),
            Condition::AtMost([key, _], _) => take(scopes_of(key, version), true),
        }
    }
    for change in &batch.changes {
        if let Change::Put(key, _) | Change::Delete(key) = change {
            take(scopes_of(key, version), true);
        }
    }
    locks
}

/// The locks of a batch in ascending order, and whether each is exclusive.
pub(super) fn of(batch: &Batch, version: Version) -> BTreeMap<i64, bool> {
    let mut choices = FINEST_FIRST.into_iter().map(|finest| down_to(finest, batch, version));
    // The last choice is the root alone, so one always fits.
    choices.find(|locks| locks.len() <= MAX_LOCKS).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn conflict(a: &BTreeMap<i64, bool>, b: &BTreeMap<i64, bool>) -> bool {
        a.iter().any(|(id, mine)| b.get(id).is_some_and(|theirs| *mine || *theirs))
    }

    fn key() -> impl Strategy<Value = Vec<u8>> {
        let rest = prop::collection::vec(prop::sample::select(vec![0u8, 1, 0xff]), 0..4);
        let starts: Vec<&[u8]> = vec![b"V", b"Vb\0", b"Vbucket\0", b"PPPPPPPP", &[0xff; 8]];
        (prop::sample::select(starts), rest).prop_map(|(start, rest)| [start, &rest].concat())
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(10_000))]

        #[test]
        fn a_write_always_waits_for_a_batch_whose_condition_it_could_break(
            written in key(), start in key(), end in key(), levels in (0..4usize, 0..4usize), version in 1..=2
        ) {
            let locks = |level: usize, batch| down_to(FINEST_FIRST[level], batch, Version(version));
            let (mut writer, mut of_key, mut of_range) = (Batch::default(), Batch::default(), Batch::default());
            writer.delete(written.clone());
            of_key.expect(written.clone(), None);
            of_range.expect_empty(KeyRange { start: start.clone(), end: end.clone() });
            let waits_for = |other| conflict(&locks(levels.0, &writer), &locks(levels.1, other));
            prop_assert!(waits_for(&writer) && waits_for(&of_key));
            prop_assert!(waits_for(&of_range) || !(start..end).contains(&written));
        }
    }

    fn first_version(bucket: &str, key: &str) -> Batch {
        let (mut batch, versions) = (Batch::default(), format!("V{bucket}\0{key}\0").into_bytes());
        batch.expect_empty(KeyRange::prefix(versions.clone()));
        batch.put_bytes([versions, vec![0xff; 8]].concat(), vec![]);
        batch
    }

    #[test]
    fn new_keys_and_buckets_with_like_names_do_not_wait_for_each_other() {
        let new_key = |bucket, key| of(&first_version(bucket, key), Version::NEWEST);
        assert!(conflict(&new_key("customer-1", "a"), &new_key("customer-1", "a")));
        assert!(!conflict(&new_key("customer-1", "a"), &new_key("customer-1", "b")));
        let mut emptiness = Batch::default();
        emptiness.expect_empty(KeyRange::prefix(b"Vcustomer-1\0".to_vec()));
        assert!(conflict(&of(&emptiness, Version::NEWEST), &new_key("customer-1", "a")));
        assert!(!conflict(&of(&emptiness, Version::NEWEST), &new_key("customer-2", "a")));
    }

    #[test]
    fn the_first_schema_has_the_locks_of_the_first_release() {
        let id = |class: i64, name: &[u8]| class << 32 | crc_fast::checksum(CrcAlgorithm::Crc32Iscsi, name) as i64;
        let key = [&b"Vcustomer-1\0a\0"[..], &[0xff; 8]].concat();
        let expected =
            [(id(0x746f_6d70, b""), false), (id(0x746f_6d71, b"Vcustomer"), true), (id(0x746f_6d72, &key), true)];
        assert_eq!(of(&first_version("customer-1", "a"), Version::FIRST), expected.into());
    }
}
