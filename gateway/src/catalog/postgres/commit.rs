//! A batch as the arguments of `tomos.commit`.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use tokio_postgres::types::ToSql;

use super::lane::{Turn, Values};
use super::locks;
use super::schema::Version;
use crate::catalog::Batch;
use crate::catalog::batch::{Change, Condition};

pub(super) const STATEMENT: &str = "select tomos.commit($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14)";

/// Pairs of arrays, as the function takes them.
type Columns<A, B> = (Vec<A>, Vec<B>);

pub(super) struct Arguments<'a> {
    batch: &'a Batch,
    /// For the first version of the schema and for the second. An upgrade may come between two attempts.
    locks: [OnceLock<Columns<i64, bool>>; 2],
    held: Columns<&'a [u8], Option<&'a [u8]>>,
    empty: Columns<&'a [u8], &'a [u8]>,
    put: Columns<&'a [u8], &'a [u8]>,
    deleted: Vec<&'a [u8]>,
    added: Columns<&'a [u8], i64>,
    /// Two counters for each bound.
    bounded: Columns<&'a [u8], i64>,
}

impl<'a> Arguments<'a> {
    pub(super) fn of(batch: &'a Batch) -> Self {
        let (locks, held, empty, put, deleted, added, bounded) = Default::default();
        let mut arguments = Arguments { batch, locks, held, empty, put, deleted, added, bounded };
        for condition in &batch.conditions {
            match condition {
                Condition::Holds(key, value) => arguments.held.extend([(&key[..], value.as_deref())]),
                Condition::Empty(range) => arguments.empty.extend([(&range.start[..], &range.end[..])]),
                Condition::AtMost(keys, bound) => {
                    arguments.bounded.0.extend(keys.iter().map(Vec::as_slice));
                    arguments.bounded.1.push(*bound);
                }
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
    fn for_turn<'a>(&'a self, turn: &'a Turn, version: Version) -> Vec<&'a (dyn ToSql + Sync)> {
        let Arguments { batch, locks, held, empty, put, deleted, added, bounded } = self;
        let locks =
            locks[usize::from(version > Version::FIRST)].get_or_init(|| locks::of(batch, version).into_iter().unzip());
        let mut values: Vec<&(dyn ToSql + Sync)> = vec![&turn.lane, &turn.number, &turn.is_retry, &locks.0, &locks.1];
        values.extend_from_slice(&[&held.0, &held.1, &empty.0, &empty.1, &put.0, &put.1, deleted, &added.0, &added.1]);
        if version > Version::FIRST {
            values.extend_from_slice(&[&bounded.0, &bounded.1]);
        }
        values
    }
}
