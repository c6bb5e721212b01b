//! The small blobs that wait for a pack, by bucket and in the order in which they were written.

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use tomos_chunkstore::BlobId;
use tomos_chunkstore::map::Role;
use tomos_codec::Layout;

use super::Packed;
use super::format::Room;
use super::link::Pack;
use crate::blobs::record::{self, BlobRecord, Location};
use crate::blobs::{BlobError, Blobs, BucketId, Counter};
use crate::catalog::{Batch, CatalogError, KeyRange, Record, Table};

/// With this much in the catalog, small blobs are written as shards like any other.
const MAX_IN_JOURNAL: u64 = 64 << 20;
/// However small a blob is, its records take about this much.
const LEAST_WEIGHT: u64 = 1 << 10;
const ENTRIES_PER_PAGE: usize = 128;
const READS_AT_ONCE: usize = 32;
/// One pass over the queue makes at most this many packs for a bucket, so that the others get their turn.
const PACKS_PER_TURN: usize = 16;

/// An entry of the queue.
#[derive(Serialize, Deserialize)]
pub(in crate::blobs) enum Waiting {
    Bytes(Bytes),
    Shards { len: u32, parity: u8 },
}

impl Record for Waiting {
    const NAME: &'static str = "unpacked blob";
}

impl Waiting {
    pub(in crate::blobs) fn in_shards(record: &BlobRecord) -> Self {
        Waiting::Shards { len: record.len as u32, parity: record.parity() as u8 }
    }

    fn len(&self) -> u64 {
        match self {
            Waiting::Bytes(bytes) => bytes.len() as u64,
            Waiting::Shards { len, .. } => (*len).into(),
        }
    }

    fn parity(&self) -> usize {
        if let Waiting::Shards { parity, .. } = self { (*parity).into() } else { 0 }
    }
}

pub(in crate::blobs) fn key(bucket: BucketId, blob: BlobId) -> Vec<u8> {
    Table::PackQueue.key(&[&bucket.to_bytes(), &blob.to_bytes()])
}

/// The bucket and the blob in a key of the queue or of a repack candidate.
pub(super) fn split_key(key: &[u8]) -> Result<(BucketId, BlobId), CatalogError> {
    let split = || {
        let (bucket, blob) = key.get(1..)?.split_first_chunk()?;
        Some((BucketId(u64::from_be_bytes(*bucket)), BlobId::from_bytes(blob)?))
    };
    split().ok_or_else(|| CatalogError::Unreadable("a key of the tables of packs".into()))
}

/// What a blob of this length adds to the backlog.
pub(in crate::blobs) fn weight(len: u64) -> u64 {
    len.max(LEAST_WEIGHT)
}

/// The bytes that wait to be packed. Each blob counts as at least 1 KiB.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Backlog {
    pub in_journal: u64,
    pub in_shards: u64,
}

impl Backlog {
    /// All of it.
    pub fn bytes(&self) -> u64 {
        self.in_journal + self.in_shards
    }

    /// Whether the journal will soon take no more.
    pub fn is_pressing(&self) -> bool {
        self.in_journal > MAX_IN_JOURNAL / 2
    }
}

/// How far a pass over the queue has come.
#[derive(Clone, Debug, Default)]
pub struct PackCursor {
    from: Vec<u8>,
    packs_this_turn: usize,
}

/// The blobs that are to make one pack.
struct Plan {
    bucket: BucketId,
    blobs: Vec<(BlobId, Waiting)>,
    room: Room,
    is_full: bool,
}

impl Blobs {
    /// What waits to be packed.
    pub async fn backlog(&self) -> Result<Backlog, CatalogError> {
        let bytes = self.catalog().counters(&[&Counter::JournalBytes.key(), &Counter::QueuedBytes.key()]).await?;
        Ok(Backlog { in_journal: bytes[0].max(0) as u64, in_shards: bytes[1].max(0) as u64 })
    }

    /// Whether a small blob would be as safe in the journal as in shards of this layout, and could be packed soon.
    pub(in crate::blobs) async fn journal_has_room(&self, layout: Layout) -> Result<bool, CatalogError> {
        if self.catalog().parity().is_none_or(|parity| parity < layout.m()) {
            return Ok(false);
        }
        let (cluster, map) = (self.cluster(), self.cluster().map());
        let writable =
            map.members.iter().filter(|member| member.role == Role::Active && cluster.is_writable(member.id));
        Ok(writable.take(layout.width()).count() == layout.width()
            && self.catalog().counters(&[&Counter::JournalBytes.key()]).await?[0] < MAX_IN_JOURNAL as i64)
    }

    async fn plan(&self, from: &[u8]) -> Result<Option<Plan>, CatalogError> {
        let whole = KeyRange::prefix(Table::PackQueue.key(&[]));
        let rest = KeyRange { start: whole.start.max(from.to_vec()), end: whole.end };
        let Some((first, _)) = self.catalog().scan(&rest, 1).await?.pop() else { return Ok(None) };
        let bucket = split_key(&first)?.0;
        let (store, chosen) = self.protection(bucket).await?;
        let mut plan = Plan { bucket, blobs: Vec::new(), room: Room::of(chosen.or(store).1), is_full: false };
        let mut range = KeyRange { start: first, ..KeyRange::prefix(Table::PackQueue.key(&[&bucket.to_bytes()])) };
        loop {
            let page = self.catalog().scan(&range, ENTRIES_PER_PAGE).await?;
            for (key, value) in &page {
                let waiting = Waiting::decode(value)?;
                if plan.room.take(waiting.len()).is_none() {
                    return Ok(Some(Plan { is_full: true, ..plan }));
                }
                plan.blobs.push((split_key(key)?.1, waiting));
            }
            let Some((last, _)) = page.get(ENTRIES_PER_PAGE - 1) else { return Ok(Some(plan)) };
            range = range.after(last);
        }
    }

    /// Makes the next pack of a pass over the queue; `None` at its end. It leaves waiting what would make a pack of
    /// less than `least` bytes. After an error the cursor is past the blobs that met it.
    pub async fn pack_next(&self, cursor: &mut PackCursor, least: u64) -> Result<Option<Packed>, BlobError> {
        let Some(Plan { bucket, blobs, room, is_full }) = self.plan(&cursor.from).await? else { return Ok(None) };
        *cursor = match blobs.last().filter(|_| is_full && cursor.packs_this_turn + 1 < PACKS_PER_TURN) {
            Some((last, _)) => {
                PackCursor { from: [key(bucket, *last), vec![0]].concat(), packs_this_turn: cursor.packs_this_turn + 1 }
            }
            None => PackCursor {
                from: KeyRange::prefix(Table::PackQueue.key(&[&bucket.to_bytes()])).end,
                packs_this_turn: 0,
            },
        };
        if blobs.is_empty() || (!is_full && room.used() < least) {
            return Ok(Some(Packed::default()));
        }
        let parity = blobs.iter().map(|(_, waiting)| waiting.parity()).max().unwrap_or(0);
        let mut writer = self.pack_writer(bucket, parity, room.used()).await?;
        let fetch = |(blob, waiting): (BlobId, Waiting)| async move {
            match waiting {
                Waiting::Bytes(bytes) => (blob, Ok(bytes)),
                Waiting::Shards { len, .. } => {
                    let pieces = self.read(blob, 0..len.into()).try_collect::<Vec<_>>().await;
                    (blob, pieces.map(|pieces| pieces.concat().into()))
                }
            }
        };
        let mut fetched = stream::iter(blobs).map(fetch).buffered(READS_AT_ONCE).boxed();
        while let Some((blob, bytes)) = fetched.next().await {
            match bytes {
                // One that finds no room, because the layout has just changed, waits for the next pass.
                Ok(bytes) => drop(writer.push(blob, &bytes).await?),
                Err(BlobError::Gone) => {}
                Err(BlobError::Lost(_)) => self.dequeue_unreadable(blob).await?,
                Err(error) => return Err(error),
            }
        }
        let Some((pack, members)) = writer.finish().await? else { return Ok(Some(Packed::default())) };
        self.link(Pack::New(&pack), bucket, &members).await.map(Some)
    }

    /// Whether what cannot be read now is lost, rather than out of reach.
    pub(super) fn every_server_is_up(&self) -> bool {
        self.cluster()
            .map()
            .members
            .iter()
            .all(|member| member.role == Role::Drained || self.cluster().is_up(member.id))
    }

    /// Takes out of the queue a blob that cannot be read although every server is up. It keeps what shards it has.
    async fn dequeue_unreadable(&self, blob: BlobId) -> Result<(), CatalogError> {
        if !self.every_server_is_up() {
            return Ok(());
        }
        let mut batch = Batch::default();
        let old = self.catalog().watch::<BlobRecord>(&mut batch, &record::key(blob)).await?;
        let Some(old) = old.filter(|old| old.location == Location::Queued) else { return Ok(()) };
        self.put_record(&mut batch, blob, Some(&old), &BlobRecord { location: Location::Chunks, ..old.clone() })
            .await?;
        match self.catalog().commit(batch).await {
            Err(CatalogError::Conflict) => Ok(()),
            outcome => outcome,
        }
    }
}
