//! Packs that are small or partly dead, and moving what is left in them to new ones.
//!
//! Nothing here deletes a pack. An old one dies only when the last record has been pointed away from it, so a repack
//! that fails or is interrupted loses nothing.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use tomos_chunkstore::BlobId;

use super::format::{MAX_MEMBERS, Member, PackWriter, members_of};
use super::link::Pack;
use super::queue::split_key;
use crate::blobs::record::{self, BlobRecord, Location};
use crate::blobs::{BlobError, Blobs, BucketId, PAGE};
use crate::catalog::{CatalogError, KeyRange, Record, Table};

/// A pack is emptied once one part in this many is unused, or this long after any of it came to be.
const WASTE_RATIO: u64 = 4;
const LONGEST_KEPT: Duration = Duration::from_secs(7 * 86_400);
/// Packs below this size are merged when a bucket has `FAN_IN` of them within a factor of `FAN_IN`. So a blob is
/// copied only a few times, however slowly its bucket fills.
const SMALL_PACK: u64 = 2 << 20;
const FAN_IN: u64 = 8;
/// About the most that is moved in one step.
const STEP_BYTES: u64 = 64 << 20;

/// What decides when a pack is emptied. It is only a hint: nothing is deleted on its word.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(in crate::blobs) struct RepackCandidate {
    len: u64,
    /// The bytes that no record points at, and since when there have been any, in seconds since 1970.
    pub(in crate::blobs) unused: u64,
    since: u64,
    /// Some members may not point at it yet.
    pub(super) linking: bool,
}

impl Record for RepackCandidate {
    const NAME: &'static str = "repack candidate";
}

pub(in crate::blobs) fn key(bucket: BucketId, pack: BlobId) -> Vec<u8> {
    Table::RepackCandidate.key(&[&bucket.to_bytes(), &pack.to_bytes()])
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

impl RepackCandidate {
    pub(in crate::blobs) fn whole(len: u64) -> Self {
        RepackCandidate { len, unused: 0, since: 0, linking: false }
    }

    pub(super) fn unlinked(len: u64) -> Self {
        RepackCandidate { linking: true, ..RepackCandidate::whole(len).without(len) }
    }

    /// After members of so many bytes have left.
    pub(in crate::blobs) fn without(self, bytes: u64) -> Self {
        let since = if self.unused == 0 { seconds(SystemTime::now()) } else { self.since };
        RepackCandidate { unused: self.unused + bytes, since, ..self }
    }

    /// After members of so many `bytes` have been pointed at the pack, which now has `members` in all. `None` if it is
    /// no longer a candidate.
    pub(super) fn linked(self, bytes: u64, members: u64, is_last: bool) -> Option<Self> {
        let entry = RepackCandidate { unused: self.unused.saturating_sub(bytes), linking: !is_last, ..self };
        // Merging packs that are full of tiny members would only give as many again.
        let is_small = entry.len < SMALL_PACK && members * FAN_IN < MAX_MEMBERS as u64;
        (entry.linking || entry.unused > 0 || is_small).then_some(entry)
    }

    fn live(&self) -> u64 {
        self.len.saturating_sub(self.unused)
    }

    fn is_wasteful(&self, now: u64, thorough: bool) -> bool {
        let is_overdue = now.abs_diff(self.since) > LONGEST_KEPT.as_secs();
        self.unused > 0 && (thorough || is_overdue || self.unused * WASTE_RATIO >= self.len)
    }
}

/// Those of one bucket's repack candidates that are due, in sets to be merged.
fn due(packs: Vec<(BlobId, RepackCandidate)>, now: u64, thorough: bool) -> Vec<Vec<BlobId>> {
    let (mut chosen, mut tiers) = (Vec::new(), BTreeMap::<u32, Vec<_>>::new());
    for (pack, entry) in packs {
        if entry.is_wasteful(now, thorough) {
            chosen.push((pack, entry));
        } else if entry.live() < SMALL_PACK {
            tiers.entry(entry.live().max(1).ilog(FAN_IN)).or_default().push((pack, entry));
        }
    }
    chosen.extend(tiers.into_values().filter(|tier| tier.len() as u64 >= FAN_IN).flatten());
    // The emptiest first, so that nearly full drives gain room as they go.
    chosen.sort_by_key(|(_, entry)| entry.live());
    let (mut sets, mut bytes) = (Vec::<Vec<BlobId>>::new(), STEP_BYTES);
    for (pack, entry) in chosen {
        if bytes >= STEP_BYTES {
            sets.push(Vec::new());
            bytes = 0;
        }
        bytes += entry.live();
        sets.last_mut().into_iter().for_each(|set| set.push(pack));
    }
    sets
}

impl Blobs {
    /// Calls `each` on every repack candidate, bucket by bucket.
    pub(super) async fn each_candidate(
        &self,
        mut each: impl FnMut(BucketId, BlobId, RepackCandidate),
    ) -> Result<(), CatalogError> {
        let mut range = KeyRange::prefix(Table::RepackCandidate.key(&[]));
        loop {
            let page = self.catalog().scan(&range, PAGE).await?;
            for (key, value) in &page {
                let (bucket, pack) = split_key(key)?;
                each(bucket, pack, RepackCandidate::decode(value)?);
            }
            let Some((last, _)) = page.get(PAGE - 1) else { return Ok(()) };
            range = range.after(last);
        }
    }

    /// The packs that are to be emptied at the time `now`, in sets for [`Blobs::repack`]. With `thorough`, that is each
    /// one that holds anything deleted.
    pub async fn packs_due(&self, now: SystemTime, thorough: bool) -> Result<Vec<Vec<BlobId>>, CatalogError> {
        let mut buckets = BTreeMap::<BucketId, Vec<_>>::new();
        self.each_candidate(|bucket, pack, entry| buckets.entry(bucket).or_default().push((pack, entry))).await?;
        Ok(buckets.into_values().flat_map(|packs| due(packs, seconds(now), thorough)).collect())
    }

    /// Moves the members of some packs of one bucket into new ones, upon which the old ones die. What cannot be read
    /// stays, and is the error that is returned once the rest is done. With `thorough`, the members of a pack that has
    /// lost its directory are sought among all blob records.
    pub async fn repack(&self, packs: &[BlobId], thorough: bool) -> Result<(), BlobError> {
        let sources = self.live_packs(packs).await?;
        let Some(bucket) = sources.first().map(|(_, record)| record.bucket) else { return Ok(()) };
        let parity = sources.iter().map(|(_, record)| record.parity()).max().unwrap_or(0);
        let most = sources.iter().map(|(_, record)| record.len).sum();
        let (mut writer, mut outcome) = (self.pack_writer(bucket, parity, most).await?, Ok(()));
        for (pack, record) in sources {
            if self.catalog().get::<RepackCandidate>(&key(bucket, pack)).await?.is_some_and(|entry| entry.linking) {
                self.finish_linking(pack).await?;
            }
            let (members, whole) = match self.read_for_repack(pack, &record, thorough).await {
                Ok(left) => left,
                Err(BlobError::Gone) => continue,
                Err(error) => {
                    outcome = Err(error);
                    continue;
                }
            };
            for member in members {
                let (span, read_alone) = (member.span(), |pieces: Vec<Bytes>| Bytes::from(pieces.concat()));
                let bytes = match &whole {
                    Some(whole) => Ok(whole.slice(span)),
                    None => self.read_pack(pack, span.start as u64..span.end as u64).await.map(read_alone),
                };
                let bytes = match bytes {
                    Ok(bytes) => bytes,
                    Err(error) => {
                        outcome = Err(error);
                        continue;
                    }
                };
                while !writer.push(member.blob, &bytes).await? {
                    self.finish_pack(writer, bucket).await?;
                    writer = self.pack_writer(bucket, parity, most).await?;
                }
            }
        }
        self.finish_pack(writer, bucket).await.and(outcome)
    }

    /// The records of those of the packs that are not dead.
    async fn live_packs(&self, packs: &[BlobId]) -> Result<Vec<(BlobId, BlobRecord)>, CatalogError> {
        let keys: Vec<_> = packs.iter().map(|&pack| record::key(pack)).collect();
        let mut live = Vec::new();
        for (&pack, value) in packs.iter().zip(self.get_all(&keys).await?) {
            let record = value.as_deref().map(BlobRecord::decode).transpose()?;
            live.extend(record.filter(|record| pack.is_pack() && !record.is_dead()).map(|record| (pack, record)));
        }
        Ok(live)
    }

    /// The members that are left in a pack, and all its bytes. If part of it is lost there are no bytes, and each member
    /// must be read by itself.
    async fn read_for_repack(
        &self,
        pack: BlobId,
        record: &BlobRecord,
        thorough: bool,
    ) -> Result<(Vec<Member>, Option<Bytes>), BlobError> {
        let members = self.members_left(pack, record, thorough).await?;
        match self.read(pack, 0..record.len).try_collect::<Vec<_>>().await {
            Ok(pieces) => Ok((members, Some(Bytes::from(pieces.concat())))),
            Err(BlobError::Lost(_)) if self.every_server_is_up() => Ok((members, None)),
            Err(error) => Err(error),
        }
    }

    async fn finish_pack(&self, writer: PackWriter, bucket: BucketId) -> Result<(), BlobError> {
        match writer.finish().await? {
            Some((pack, members)) => self.link(Pack::New(&pack), bucket, &members).await.map(drop),
            None => Ok(()),
        }
    }

    /// The members of a pack, from all the blob records.
    async fn search_for_members(&self, pack: BlobId) -> Result<Vec<Member>, CatalogError> {
        let (mut members, mut after) = (Vec::new(), None);
        loop {
            let page = self.page(after, PAGE).await?;
            let Some(&(last, _)) = page.last() else { return Ok(members) };
            after = Some(last);
            members.extend(page.into_iter().filter_map(|(blob, record)| match record.location {
                Location::Packed { pack: own, offset } if own == pack => {
                    Some(Member { blob, offset, len: record.len as u32 })
                }
                _ => None,
            }));
        }
    }

    /// The members whose records point at a pack.
    async fn members_left(&self, pack: BlobId, record: &BlobRecord, thorough: bool) -> Result<Vec<Member>, BlobError> {
        let members = match members_of(self.cluster(), record.chunk(pack, 0).ok_or(BlobError::Gone)?).await {
            Err(_) if thorough && self.every_server_is_up() => return Ok(self.search_for_members(pack).await?),
            members => members?,
        };
        let values = self.get_all(&members.iter().map(|member| record::key(member.blob)).collect::<Vec<_>>()).await?;
        let mut left = Vec::new();
        for (member, value) in members.into_iter().zip(values) {
            let record = value.as_deref().map(BlobRecord::decode).transpose()?;
            left.extend(record.filter(|record| record.pack() == Some(pack)).map(|_| member));
        }
        Ok(left)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pack(serial: u32, len: u64, unused: u64) -> (BlobId, RepackCandidate) {
        (
            BlobId { lease: tomos_chunkstore::LeaseId(1), serial },
            RepackCandidate { len, unused, since: 1000, linking: false },
        )
    }

    fn serials(packs: &[(BlobId, RepackCandidate)], now: u64, thorough: bool) -> Vec<u32> {
        due(packs.to_vec(), now, thorough).concat().iter().map(|pack| pack.serial).collect()
    }

    #[test]
    fn a_pack_is_emptied_when_a_quarter_is_dead_and_otherwise_within_a_week() {
        let packs = [pack(0, 16 << 20, 4 << 20), pack(1, 16 << 20, 1), pack(2, 1 << 20, 0)];
        assert_eq!(serials(&packs, 1001, false), [0]);
        assert_eq!(serials(&packs, 1001, true), [0, 1]);
        assert_eq!(serials(&packs, 1001 + LONGEST_KEPT.as_secs(), false), [0, 1]);
    }

    #[test]
    fn small_packs_are_merged_only_with_others_of_their_size() {
        let mut packs: Vec<_> = (0..7).map(|serial| pack(serial, 5000, 0)).chain([pack(9, 1 << 20, 0)]).collect();
        assert_eq!(serials(&packs, 0, false), [0; 0]);
        packs.push(pack(7, 6000, 0));
        assert_eq!(serials(&packs, 0, false), [0, 1, 2, 3, 4, 5, 6, 7]);
        assert!(RepackCandidate::unlinked(50_000).linked(50_000, 100, true).is_some());
        assert!(RepackCandidate::unlinked(50_000).linked(50_000, MAX_MEMBERS as u64, true).is_none(), "it is full");
    }
}
