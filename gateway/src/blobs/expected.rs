//! What the servers should hold, as counters that change in each blob's own batch. The health count compares them with
//! the servers' digests, and so need not read the blob records.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use tomos_chunkstore::{BlobId, Level, RangeId, SetDigest};
use tomos_codec::{Codec, Layout};

use super::changes::Changes;
use super::record::{self, BlobRecord, Location};
use super::{Blobs, BucketId, Counter};
use crate::catalog::{Batch, CatalogError, KeyRange, Record, Table};

/// The second byte of a counter's key.
const BY_RANGE: u8 = b'r';
const BY_LAYOUT: u8 = b'l';
const BY_BUCKET: u8 = b'b';
/// The last byte of the key of a range's counter.
const DIGEST: u8 = 0;
const DEAD: u8 = 1;
const IRREGULAR: u8 = 2;
const BLOBS_PER_BATCH: usize = 256;

/// The chunks of one layout that one range should have, those of dead blobs included until their records go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expected {
    pub layout: Layout,
    pub digest: SetDigest,
    pub dead: u64,
    /// Those of live blobs that were written narrow or in small chunks, and may have to be rewritten.
    pub irregular: u64,
}

impl Expected {
    /// How many of the chunks are of blobs that are not dead.
    pub fn live(&self) -> u64 {
        self.digest.count().saturating_sub(self.dead)
    }
}

/// The live chunks of a bucket that were written alike.
#[derive(Clone, Copy, Debug)]
pub struct Holding {
    pub layout: Layout,
    pub codec: Codec,
    /// Whether their blobs would have fewer chunks under some layout.
    pub finely_cut: bool,
    pub chunks: u64,
}

/// Gives each counter that a record adds to, and by how much.
pub(super) fn terms(blob: BlobId, record: &BlobRecord, mut add: impl FnMut(Vec<u8>, i64)) {
    let finely_cut = record.chunk_count() > 1 && record.chunk_bits < record::LARGEST_CHUNK_BITS;
    for chunk in record.chunks(blob) {
        let (range, layout) = (RangeId::of(chunk.id.position()), [chunk.layout.k() as u8, chunk.layout.m() as u8]);
        let of_range = |kind| Table::Expected.key(&[&[BY_RANGE], &range.0.to_be_bytes(), &layout, &[kind]]);
        add(of_range(DIGEST), SetDigest::of(&chunk).0);
        if record.is_dead() {
            add(of_range(DEAD), 1);
            continue;
        }
        if record.narrow || record.is_cut_finer_than(chunk.layout, Level::FIRST) {
            add(of_range(IRREGULAR), 1);
        }
        add(Table::Expected.key(&[&[BY_LAYOUT], &layout]), 1);
        let kind = [chunk.codec as u8, finely_cut.into()];
        add(Table::Expected.key(&[&[BY_BUCKET], &record.bucket.to_bytes(), &layout, &kind]), 1);
    }
}

fn malformed() -> CatalogError {
    CatalogError::Unreadable("a counter of expected chunks".into())
}

fn layout(k: u8, m: u8) -> Result<Layout, CatalogError> {
    Layout::new(k.into(), m.into()).map_err(|_| malformed())
}

impl Blobs {
    /// What some ranges should hold, from one instant. Empty ranges are left out.
    pub async fn expected(
        &self,
        ranges: RangeInclusive<RangeId>,
    ) -> Result<BTreeMap<RangeId, Vec<Expected>>, CatalogError> {
        let key = |range: u16| Table::Expected.key(&[&[BY_RANGE], &range.to_be_bytes()]);
        let keys = KeyRange { start: key(ranges.start().0), end: key(ranges.end().0 + 1) };
        let mut found = BTreeMap::<RangeId, Vec<Expected>>::new();
        for (key, value) in self.catalog().scan_counters(&keys).await? {
            let [_, _, high, low, k, m, kind] = key[..] else { return Err(malformed()) };
            let classes = found.entry(RangeId(u16::from_be_bytes([high, low]))).or_default();
            // A digest's key comes before the others of its layout.
            match (kind, classes.last_mut()) {
                (DIGEST, _) => {
                    classes.push(Expected { layout: layout(k, m)?, digest: SetDigest(value), dead: 0, irregular: 0 });
                }
                (DEAD, Some(class)) => class.dead = value as u64,
                (IRREGULAR, Some(class)) => class.irregular = value as u64,
                _ => return Err(malformed()),
            }
        }
        Ok(found)
    }

    /// How many live chunks each layout has. `None` while some were stored at format level 1 and are not yet counted.
    pub async fn layouts_in_use(&self) -> Result<Option<Vec<(Layout, u64)>>, CatalogError> {
        if self.level() == Level::FIRST {
            return Ok(None);
        }
        let mut keys = Vec::new();
        let mut layouts = Vec::new();
        for (key, chunks) in
            self.catalog().scan_counters(&KeyRange::prefix(Table::Expected.key(&[&[BY_LAYOUT]]))).await?
        {
            let [_, _, k, m] = key[..] else { return Err(malformed()) };
            layouts.push((layout(k, m)?, chunks as u64));
            keys.push(key);
        }
        // Read again with the total, from one instant.
        keys.push(Counter::Chunks.key());
        let mut counts = self.catalog().counters(&keys.iter().map(Vec::as_slice).collect::<Vec<_>>()).await?;
        let total = counts.pop();
        layouts.iter_mut().zip(&counts).for_each(|(layout, count)| layout.1 = *count as u64);
        Ok((total == Some(counts.iter().sum())).then_some(layouts))
    }

    /// The live chunks of a bucket, by how they were written.
    pub async fn holdings(&self, bucket: BucketId) -> Result<Vec<Holding>, CatalogError> {
        let keys = KeyRange::prefix(Table::Expected.key(&[&[BY_BUCKET], &bucket.to_bytes()]));
        let holding = |(key, chunks): (Vec<u8>, i64)| {
            let [.., k, m, codec, finely_cut] = key[..] else { return Err(malformed()) };
            let codec = *Codec::ALL.get(usize::from(codec)).ok_or_else(malformed)?;
            Ok(Holding { layout: layout(k, m)?, codec, finely_cut: finely_cut > 0, chunks: chunks as u64 })
        };
        self.catalog().scan_counters(&keys).await?.into_iter().map(holding).collect()
    }

    /// Takes the next few blobs of format level 1 into the counters, and queues the small ones for packing. Returns
    /// the blob after which to go on, unless this was the end.
    pub async fn count_old_blobs(&self, after: Option<BlobId>) -> Result<Option<BlobId>, CatalogError> {
        let range = KeyRange::prefix(Table::Blob.key(&[])).after(&after.map(record::key).unwrap_or_default());
        while self.level() > Level::FIRST {
            let (mut batch, mut changes, mut last) = (Batch::default(), Changes::default(), None);
            for (key, value) in self.catalog().scan(&range, BLOBS_PER_BATCH).await? {
                let Some(blob) = BlobId::from_bytes(&key[1..]) else { continue };
                let old = BlobRecord::decode(&value)?;
                last = Some(blob);
                if old.location == Location::Uncounted {
                    let location =
                        if old.is_dead() { Location::Chunks } else { self.location_of_chunks(blob, old.len) };
                    batch.expect(key, Some(value));
                    changes.replace(&mut batch, blob, Some(&old), Some(&BlobRecord { location, ..old.clone() }));
                }
            }
            if batch.changes.is_empty() {
                return Ok(last);
            }
            self.finish_changes(changes, &mut batch).await?;
            match self.catalog().commit(batch).await {
                Err(CatalogError::Conflict) => {}
                outcome => return outcome.map(|()| last),
            }
        }
        Ok(None)
    }
}
