//! The digests of the shards that the index names. They change with it, and are saved in its manifest.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry::{Occupied, Vacant};
use std::io;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::Engine;
use super::index::{Entry, State};
use crate::digest::{RangeId, SetDigest, ShardClass};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct RangeDigests(BTreeMap<ShardClass, SetDigest>);

impl RangeDigests {
    pub(super) fn add(&mut self, entry: &Entry) {
        self.change(entry, SetDigest::of(&entry.shard.chunk));
    }

    pub(super) fn remove(&mut self, entry: &Entry) {
        self.change(entry, -SetDigest::of(&entry.shard.chunk));
    }

    fn change(&mut self, entry: &Entry, by: SetDigest) {
        let index = (entry.state == State::Whole).then_some(entry.shard.index);
        match self.0.entry(ShardClass::new(RangeId::of(entry.id().position()), entry.shard.chunk.layout, index)) {
            Vacant(place) => drop(place.insert(by)),
            Occupied(sum) if *sum.get() == -by => drop(sum.remove()),
            Occupied(mut sum) => *sum.get_mut() += by,
        }
    }
}

impl Engine {
    /// The digests of some ranges, unless holes in the index hide shards that they count.
    pub(crate) fn digests(&self, ranges: RangeInclusive<RangeId>) -> Option<Vec<(ShardClass, SetDigest)>> {
        self.holes().is_empty().then(|| {
            let tables = self.tables.read();
            let from = tables.digests.0.range(ShardClass::first_in(*ranges.start())..);
            from.take_while(|(class, _)| ranges.contains(&class.range)).map(|(class, sum)| (*class, *sum)).collect()
        })
    }

    /// Works the digests out from the whole index. Nothing may change it meanwhile.
    pub(super) fn recompute_digests(&self) -> io::Result<()> {
        let mut digests = RangeDigests::default();
        self.scan(0, |entry| {
            digests.add(&entry);
            true
        })?;
        self.tables.write().digests = digests;
        Ok(())
    }
}
