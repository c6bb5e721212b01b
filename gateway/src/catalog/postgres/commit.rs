//! A batch as the arguments of `tomos.commit`, with the advisory locks that make it serializable.
//!
//! A batch locks each key that it reads (shared) or writes (exclusive). Above the keys are groups, which are the keys
//! with the same first nine bytes: a table and, mostly, a bucket or an upload. Above those is one root. A batch shares
//! the locks above its keys, and takes the lowest one that covers a range exclusively. All take them in one order.

use std::collections::BTreeMap;

use crc_fast::CrcAlgorithm;
use tokio_postgres::types::ToSql;

use super::lane::{Turn, Values};
use crate::catalog::batch::{Change, Condition};
use crate::catalog::{Batch, KeyRange};

pub(super) const STATEMENT: &str = "select tomos.commit($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14)";
const GROUP_LEN: usize = 9;
/// A batch that would take more locks takes coarser ones. PostgreSQL has room for 64 for each connection by default.
const MAX_LOCKS: usize = 48;

/// Every gateway on a database must compute the same locks, so this is part of the schema.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Level {
    Root = 0x746f_6d70,
    Group = 0x746f_6d71,
    Key = 0x746f_6d72,
}

/// Whether each lock is exclusive, with none finer than `finest`.
fn locks_down_to(finest: Level, batch: &Batch) -> BTreeMap<i64, bool> {
    let mut locks = BTreeMap::new();
    let mut take = |key: &[u8], lowest: Level, exclusive: bool| {
        let path = [(Level::Root, &[][..]), (Level::Group, &key[..key.len().min(GROUP_LEN)]), (Level::Key, key)];
        for (level, name) in path.into_iter().filter(|(level, _)| *level <= lowest && *level <= finest) {
            let id = (level as i64) << 32 | crc_fast::checksum(CrcAlgorithm::Crc32Iscsi, name) as i64;
            // To hold a coarse lock in place of those below it, a batch must keep out their writers.
            *locks.entry(id).or_default() |= if level == lowest { exclusive } else { level == finest };
        }
    };
    for condition in &batch.conditions {
        match condition {
            Condition::Holds(key, _) => take(key, Level::Key, false),
            Condition::Empty(KeyRange { start, end }) => {
                let in_group = start.get(..GROUP_LEN).is_some_and(|group| *end <= KeyRange::prefix(group.to_vec()).end);
                take(start, if in_group { Level::Group } else { Level::Root }, true);
            }
        }
    }
    for change in &batch.changes {
        if let Change::Put(key, _) | Change::Delete(key) = change {
            take(key, Level::Key, true);
        }
    }
    locks
}

/// Pairs of arrays, as the function takes them.
type Columns<A, B> = (Vec<A>, Vec<B>);

#[derive(Default)]
pub(super) struct Arguments<'a> {
    locks: Columns<i64, bool>,
    held: Columns<&'a [u8], Option<&'a [u8]>>,
    empty: Columns<&'a [u8], &'a [u8]>,
    put: Columns<&'a [u8], &'a [u8]>,
    deleted: Vec<&'a [u8]>,
    added: Columns<&'a [u8], i64>,
}

impl<'a> Arguments<'a> {
    pub(super) fn of(batch: &'a Batch) -> Self {
        let mut choices =
            [Level::Key, Level::Group, Level::Root].into_iter().map(|finest| locks_down_to(finest, batch));
        let locks = choices.find(|locks| locks.len() <= MAX_LOCKS).unwrap_or_default();
        let mut arguments = Arguments { locks: locks.into_iter().unzip(), ..Arguments::default() };
        for condition in &batch.conditions {
            match condition {
                Condition::Holds(key, value) => arguments.held.extend([(&key[..], value.as_deref())]),
                Condition::Empty(range) => arguments.empty.extend([(&range.start[..], &range.end[..])]),
            }
        }
        let (mut last_values, mut sums) = (BTreeMap::new(), BTreeMap::<_, i64>::new());
        for change in &batch.changes {
            match change {
                Change::Put(key, value) => drop(last_values.insert(&key[..], Some(&value[..]))),
                Change::Delete(key) => drop(last_values.insert(key, None)),
                Change::Add(key, amount) => {
                    let sum = sums.entry(&key[..]).or_default();
                    *sum = sum.wrapping_add(*amount);
                }
            }
        }
        for (key, value) in last_values {
            match value {
                Some(value) => arguments.put.extend([(key, value)]),
                None => arguments.deleted.push(key),
            }
        }
        arguments.added = sums.into_iter().unzip();
        arguments
    }
}

impl Values for Arguments<'_> {
    fn for_turn<'a>(&'a self, turn: &'a Turn) -> Vec<&'a (dyn ToSql + Sync)> {
        let Arguments { locks, held, empty, put, deleted, added } = self;
        let mut values: Vec<&(dyn ToSql + Sync)> = vec![&turn.lane, &turn.number, &turn.is_retry, &locks.0, &locks.1];
        values.extend_from_slice(&[&held.0, &held.1, &empty.0, &empty.1, &put.0, &put.1, deleted, &added.0, &added.1]);
        values
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn key() -> impl Strategy<Value = Vec<u8>> {
        let byte = || prop::sample::select(vec![1u8, 2, 0xff]);
        (byte(), prop::collection::vec(byte(), 0..4)).prop_map(|(table, rest)| [&[table; 8][..], &rest].concat())
    }

    proptest! {
        #[test]
        fn a_write_always_waits_for_a_batch_whose_condition_it_could_break(
            written in key(), start in key(), end in key(), levels in (0..3usize, 0..3usize)
        ) {
            let locks = |level, batch| locks_down_to([Level::Key, Level::Group, Level::Root][level], batch);
            let (mut writer, mut of_key, mut of_range) = (Batch::default(), Batch::default(), Batch::default());
            writer.delete(written.clone());
            of_key.expect(written.clone(), None);
            of_range.expect_empty(KeyRange { start: start.clone(), end: end.clone() });
            let writes = locks(levels.0, &writer);
            let waits_for = |other| {
                locks(levels.1, other).iter().any(|(id, theirs)| writes.get(id).is_some_and(|mine| *mine || *theirs))
            };
            prop_assert!(waits_for(&writer) && waits_for(&of_key));
            prop_assert!(waits_for(&of_range) || !(start..end).contains(&written));
        }
    }
}
