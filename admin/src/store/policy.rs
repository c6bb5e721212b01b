//! The protection that chunks should have, from the store's setting and each bucket's.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tomos_chunkstore::map::{Map, Role, Widths, auto_layout};
use tomos_chunkstore::{Chunk, Level};
use tomos_codec::Layout;
use tomos_gateway::blobs::{BlobRecord, Blobs, BucketId, BucketProtection, Holding, StoreProtection};
use tomos_gateway::catalog::{Batch, CatalogError, Record, Table};

/// How many servers take shards.
pub(crate) fn active_servers(map: &Map) -> usize {
    map.members.iter().filter(|member| member.role == Role::Active).count()
}

/// The choices of the store and of its buckets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Policy {
    pub(crate) store: StoreProtection,
    pub(crate) buckets: BTreeMap<BucketId, BucketProtection>,
    pub(crate) level: Level,
    pub(crate) rechunked: Rechunked,
}

/// The buckets whose blobs are all to have chunks of the present size.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Rechunked(pub(super) BTreeSet<BucketId>);

impl Record for Rechunked {
    const NAME: &'static str = "rechunked buckets";
}

impl Rechunked {
    pub(super) fn key() -> Vec<u8> {
        Table::Store.key(&[b"rechunked"])
    }
}

/// How many shards a stored chunk should have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Wanted {
    pub(crate) width: usize,
    /// An operator asked for this very number, so any more are dropped.
    pub(crate) exact: bool,
}

impl Policy {
    /// The policy in the catalog, with a condition in `batch` that the store's own part stays so.
    pub(crate) async fn watch(blobs: &Blobs, batch: &mut Batch) -> Result<Policy, CatalogError> {
        let store = blobs.catalog().watch(batch, &StoreProtection::key()).await?;
        let store = store.ok_or_else(|| CatalogError::Unreadable("the store's protection, which is missing".into()))?;
        let rechunked = blobs.catalog().watch(batch, &Rechunked::key()).await?.unwrap_or_default();
        Ok(Policy {
            store,
            buckets: blobs.protected_buckets().await?.into_iter().collect(),
            level: blobs.level(),
            rechunked,
        })
    }

    /// Brings an automatic layout in step with the number of servers.
    pub(crate) fn update_auto_layout(&mut self, servers: usize) {
        if self.store.automatic {
            self.store.layout = auto_layout(servers, self.store.parity_step as usize, self.store.layout.m());
        }
    }

    /// Every layout that new writes get.
    pub(crate) fn layouts(&self) -> impl Iterator<Item = Layout> + '_ {
        self.buckets.values().filter_map(|bucket| bucket.layout).chain([self.store.layout])
    }

    pub(crate) fn widths(&self) -> Widths {
        let usual = self.store.layout.width();
        Widths { usual, widest: self.layouts().map(Layout::width).max().unwrap_or(usual) }
    }

    /// The catalog's journal has the highest parity that any bucket has.
    pub(crate) fn journal_layout(&self, servers: usize) -> Layout {
        let m = self.layouts().map(Layout::m).max().unwrap_or(0);
        Layout::new(self.store.layout.k().min(servers.saturating_sub(m)), m).unwrap_or(self.store.layout)
    }

    /// The shards that a chunk should have, in a row of `servers`. The store's layout only ever adds parity.
    pub(crate) fn wanted(&self, bucket: BucketId, chunk: &Chunk, servers: usize) -> Wanted {
        self.wanted_under(self.chosen(bucket).layout, chunk.layout, servers)
    }

    /// The same for chunks that were `written` with a layout, in a bucket that has `chosen` one or not.
    pub(crate) fn wanted_under(&self, chosen: Option<Layout>, written: Layout, servers: usize) -> Wanted {
        match chosen.filter(|layout| layout.k() == written.k()) {
            Some(layout) => Wanted { width: layout.width(), exact: true },
            // It is about to be rewritten with another `k`.
            None if chosen.is_some() => Wanted { width: written.width(), exact: false },
            None => {
                let raised = (written.k() + self.store.layout.m()).min(servers);
                Wanted { width: written.width().max(raised), exact: false }
            }
        }
    }

    pub(crate) fn chosen(&self, bucket: BucketId) -> BucketProtection {
        self.buckets.get(&bucket).copied().unwrap_or_default()
    }

    /// The buckets that do not simply follow the store.
    pub(crate) fn buckets_with_own_settings(&self) -> BTreeSet<BucketId> {
        self.buckets.keys().chain(&self.rechunked.0).copied().collect()
    }

    /// Whether a bucket's own choices may have [`Policy::rewrite`] take some of these chunks.
    pub(crate) fn may_rewrite(&self, bucket: BucketId, held: &Holding) -> bool {
        let chosen = self.chosen(bucket);
        chosen.layout.is_some_and(|layout| layout.k() != held.layout.k())
            || chosen.codec.is_some_and(|codec| codec != held.codec)
            || (held.finely_cut && self.rechunked.0.contains(&bucket))
    }

    /// The layout that a chunk's blob is to be rewritten with, if it is to be.
    pub(crate) fn rewrite(&self, record: &BlobRecord, chunk: &Chunk) -> Option<Layout> {
        let chosen = self.chosen(record.bucket);
        let layout = chosen.or(self.store).1;
        let other_k = chosen.layout.is_some_and(|layout| layout.k() != chunk.layout.k());
        let narrow = record.narrow && chunk.layout.k() < layout.k();
        // The first release cut blobs very fine when it was busy. Those are rewritten unasked, unless that would lower
        // their parity.
        let finest = if self.rechunked.0.contains(&record.bucket) { self.level } else { Level::FIRST };
        let too_fine =
            self.level > Level::FIRST && record.is_cut_finer_than(layout, finest) && layout.m() >= chunk.layout.m();
        (narrow || too_fine || other_k || chosen.codec.is_some_and(|codec| codec != chunk.codec)).then_some(layout)
    }
}
