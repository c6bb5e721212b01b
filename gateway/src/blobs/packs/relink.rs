//! Finding a small blob when the catalog is older than the drives, and the blob has been packed or repacked since.
//!
//! Its new pack is then a *later pack*: one that the catalog does not know, or one whose linking it saw begin and not
//! end. Reads fall back on the directories of those packs, until relinking has pointed the records at them.
//!
//! A *margin* is how many more of a chunk's shards could be lost. Below 0, too few are intact to read all of it.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tomos_chunkstore::{BlobId, Chunk, ChunkId, EncodingId};

use super::MAX_PACKED;
use super::format::{Member, members_of};
use super::link::Pack;
use crate::blobs::record::{self, BlobRecord, LARGEST_CHUNK_BITS, Location};
use crate::blobs::{BlobError, Blobs, Fate, Suspension};
use crate::catalog::{CatalogError, Record};

/// A read that the index cannot help has it made again, if it is older than this and than it took to make.
const INDEX_KEPT: Duration = Duration::from_secs(10);

/// Where the later packs have each blob that the catalog names.
pub(super) struct Index {
    locations: HashMap<BlobId, Vec<(Chunk, u32)>>,
    good_until: Instant,
}

/// A pack as the drives hold it.
struct LaterPack {
    chunk: Chunk,
    margin: i32,
    members: Vec<Member>,
    /// The records of the members that the catalog looks for in shards elsewhere.
    records: HashMap<BlobId, BlobRecord>,
}

/// Which members of a later pack are pointed at it.
#[derive(Clone, Copy)]
enum Adopt {
    All,
    /// Those whose present location has no shards in reach, or at most this margin.
    UpToMargin(i32),
}

impl Adopt {
    const UNREADABLE: Adopt = Adopt::UpToMargin(-1);
}

impl Blobs {
    async fn later_packs(&self) -> Result<BTreeSet<BlobId>, CatalogError> {
        let (cluster, map, mut packs) = (self.cluster(), self.cluster().map(), BTreeSet::new());
        for member in map.members.iter().filter(|member| cluster.is_up(member.id)) {
            let mut next = Some(0);
            while let Some(from) = next {
                let Ok((held, more)) = cluster.list(&map, member.id, from..=u64::MAX).await else { break };
                packs.extend(held.iter().map(|held| held.shard.chunk.id.blob).filter(|blob| blob.is_pack()));
                next = more;
            }
        }
        let fates = self.fates(&Vec::from_iter(packs.iter().copied())).await?;
        packs.retain(|pack| matches!(fates[pack], Fate::Uncommitted | Fate::Unknown));
        self.each_candidate(|_, pack, entry| packs.extend(entry.linking.then_some(pack))).await?;
        Ok(packs)
    }

    /// The best protected encoding of a blob of one chunk, with its margin.
    async fn best_encoding(&self, blob: BlobId) -> Option<(Chunk, i32)> {
        self.encodings_of(blob, 0).await.into_iter().max_by_key(|&(chunk, margin)| (margin, chunk.id))
    }

    async fn open_later_pack(&self, pack: BlobId) -> Result<Option<LaterPack>, CatalogError> {
        let Some((chunk, margin)) = self.best_encoding(pack).await else { return Ok(None) };
        let Ok(members) = members_of(self.cluster(), chunk).await else { return Ok(None) };
        let values = self.get_all(&members.iter().map(|member| record::key(member.blob)).collect::<Vec<_>>()).await?;
        let mut records = HashMap::new();
        for (member, value) in members.iter().zip(values) {
            let record = value.as_deref().map(BlobRecord::decode).transpose()?;
            let is_elsewhere =
                |it: &BlobRecord| it.len == u64::from(member.len) && !it.is_in_journal() && it.pack() != Some(pack);
            records.extend(record.filter(is_elsewhere).map(|record| (member.blob, record)));
        }
        Ok(Some(LaterPack { chunk, margin, members, records }))
    }

    /// Points records at the later packs, where those are no worse protected than what they point at now. No packing
    /// and no collection may be under way.
    pub async fn relink_packs(&self) -> Result<(), BlobError> {
        for pack in self.later_packs().await? {
            let Some(pack) = self.open_later_pack(pack).await? else { continue };
            let has_every_shard = pack.margin >= pack.chunk.layout.m() as i32;
            let which = if has_every_shard { Adopt::All } else { Adopt::UpToMargin(pack.margin) };
            let id = pack.chunk.id.blob;
            self.adopt(pack, which).await?;
            // It may have been rewritten too.
            self.relink(id).await?;
        }
        Ok(())
    }

    /// Says whether a pack that has no record may be deleted, in a store whose catalog was once restored. Relinking may
    /// have missed it, so blobs that can be read nowhere else are first pointed at it, and then it stays. So does one
    /// that cannot be read now. No other packing, and no deletion of this pack, may be under way.
    pub async fn release_pack(&self, pack: BlobId) -> Result<bool, BlobError> {
        if self.catalog().get::<BlobRecord>(&record::key(pack)).await?.is_some() {
            return Ok(false);
        }
        match self.open_later_pack(pack).await? {
            // With too few shards in reach, it may be no better than locations whose servers are only away.
            Some(pack) if pack.margin >= 0 => Ok(!self.adopt(pack, Adopt::UNREADABLE).await?),
            _ => Ok(self.has_too_few_shards(pack).await),
        }
    }

    /// Points at a recorded pack those of its members that can be read nowhere else.
    pub(super) async fn finish_linking(&self, pack: BlobId) -> Result<(), BlobError> {
        match self.open_later_pack(pack).await? {
            Some(pack) if pack.margin >= 0 => self.adopt(pack, Adopt::UNREADABLE).await.map(drop),
            _ => Ok(()),
        }
    }

    /// Whether every server that might have a shard of a pack has answered, and they have too few to ever read it.
    async fn has_too_few_shards(&self, pack: BlobId) -> bool {
        let (map, position) =
            (self.cluster().map(), ChunkId { blob: pack, index: 0, encoding: EncodingId(0) }.position());
        let mut shards = Vec::new();
        for server in map.groups[map.group_of(position)].servers() {
            let Ok((held, _)) = self.cluster().list(&map, server, position..=position).await else { return false };
            shards.extend(held.into_iter().map(|held| held.shard.chunk).filter(|chunk| chunk.id.blob == pack));
        }
        shards.iter().all(|chunk| shards.iter().filter(|other| other.id == chunk.id).count() < chunk.layout.k())
    }

    /// Points some of a pack's members at it, and says whether there were any.
    async fn adopt(
        &self,
        LaterPack { chunk, members, records, .. }: LaterPack,
        which: Adopt,
    ) -> Result<bool, BlobError> {
        let (mut margins, mut gaining) = (HashMap::new(), Vec::new());
        for member in &members {
            let Some(record) = records.get(&member.blob) else { continue };
            if let Adopt::UpToMargin(limit) = which {
                let holder = record.pack().unwrap_or(member.blob);
                let margin = match margins.get(&holder) {
                    Some(&known) => known,
                    None => self.best_encoding(holder).await.map(|(_, margin)| margin),
                };
                margins.insert(holder, margin);
                if margin.is_some_and(|margin| margin > limit) {
                    continue;
                }
            }
            gaining.push(*member);
        }
        let Some(bucket) = gaining.first().map(|member| records[&member.blob].bucket) else { return Ok(false) };
        let record = BlobRecord {
            bucket,
            len: chunk.len.into(),
            chunk_bits: LARGEST_CHUNK_BITS,
            references: 0,
            generation: chunk.id.encoding.generation(),
            narrow: false,
            runs: record::runs_of([chunk].into_iter()),
            location: Location::Chunks,
        };
        let (id, bytes) = (chunk.id.blob, members.iter().map(|member| u64::from(member.len)).sum());
        self.link(Pack::Found { id, record: &record, bytes }, bucket, &gaining).await?;
        Ok(true)
    }

    async fn index_later_packs(&self) -> Result<Index, CatalogError> {
        let (began, mut locations) = (Instant::now(), HashMap::<_, Vec<_>>::new());
        for pack in self.later_packs().await? {
            let Some(pack) = self.open_later_pack(pack).await? else { continue };
            for member in pack.members.iter().filter(|member| pack.records.contains_key(&member.blob)) {
                locations.entry(member.blob).or_default().push((pack.chunk, member.offset));
            }
        }
        Ok(Index { locations, good_until: Instant::now() + began.elapsed().max(INDEX_KEPT) })
    }

    /// Reads a range of a blob that is not where its record says, if the catalog may be old and is not yet relinked.
    pub(in crate::blobs) async fn read_from_later_pack(
        &self,
        blob: BlobId,
        record: &BlobRecord,
        range: Range<u64>,
    ) -> Option<Vec<Bytes>> {
        let may_be_old =
            self.catalog().is_read_only() || self.catalog().get::<Suspension>(&Suspension::key()).await.ok()?.is_some();
        if !may_be_old || blob.is_pack() || record.len >= MAX_PACKED {
            return None;
        }
        let mut index = self.0.packs.later_packs.lock().await;
        if index.as_ref().is_none_or(|it| !it.locations.contains_key(&blob) && it.good_until < Instant::now()) {
            *index = Some(self.index_later_packs().await.ok()?);
        }
        let locations = index.as_ref()?.locations.get(&blob).cloned();
        drop(index);
        // Relinking may have got there first, after which the pack is no longer a later one.
        let now = self.record(blob).await.ok()?;
        if now.location != record.location && !now.location.has_chunks() {
            return self.read_small(blob, now.into(), range).await.ok();
        }
        for (chunk, offset) in locations? {
            let within = offset as usize + range.start as usize..offset as usize + range.end as usize;
            if let Ok(pieces) = self.cluster().read(chunk, within).await {
                return Some(pieces);
            }
        }
        None
    }
}
