//! A pack's bytes: its members, then a directory of them, then that directory's length and version.
//!
//! Reads never need the directory. It lets a pack be emptied, and be read when the catalog is older or gone.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tomos_chunkstore::{BlobId, Chunk, Cluster, Level};
use tomos_codec::Layout;

use crate::blobs::record::{self, LARGEST_CHUNK_BITS};
use crate::blobs::write::BlobSpec;
use crate::blobs::{BlobError, BlobWriter, Blobs, BucketId, NewBlob};

const VERSION: u8 = 1;
const TRAILER_LEN: usize = 5;
/// The most that a member takes in the directory.
const ENTRY_LEN: u64 = 20;
/// The length of a row of a whole stripe, which is what one drive reads for a member.
const ROW_LEN: u64 = 32 << 10;
/// A member begins on the next row if that saves it a drive and wastes no more than this.
const MAX_PADDING: u64 = 2 << 10;
/// Bounds the work of moving one pack's members.
pub(super) const MAX_MEMBERS: usize = 16 << 10;

/// A blob in a pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub blob: BlobId,
    pub offset: u32,
    pub len: u32,
}

impl Member {
    /// Where its bytes lie in the pack.
    pub fn span(&self) -> Range<usize> {
        self.offset as usize..self.offset as usize + self.len as usize
    }
}

/// How full a pack is. Leaving a member out never makes the others take more room.
#[derive(Clone, Copy)]
pub(super) struct Room {
    limit: u64,
    end: u64,
    members: usize,
}

impl Room {
    /// That of an empty pack, which is as large as a chunk of the layout.
    pub(super) fn of(layout: Layout) -> Self {
        Room { limit: 1 << record::chunk_bits(layout, Level::CURRENT), end: 0, members: 0 }
    }

    /// The most that the pack would take if it were finished now.
    pub(super) fn used(&self) -> u64 {
        self.end + ENTRY_LEN * (self.members as u64 + 1) + TRAILER_LEN as u64
    }

    /// Takes room for a member and gives its offset, unless the pack is full.
    pub(super) fn take(&mut self, len: u64) -> Option<u64> {
        let gap = self.end.next_multiple_of(ROW_LEN) - self.end;
        let saves_a_row = len > gap && (len - gap).div_ceil(ROW_LEN) == len.div_ceil(ROW_LEN);
        let offset = self.end + if saves_a_row && gap <= MAX_PADDING { gap } else { 0 };
        let after = Room { end: offset + len, members: self.members + 1, ..*self };
        (after.used() <= self.limit && after.members <= MAX_MEMBERS).then(|| {
            *self = after;
            offset
        })
    }
}

/// A pack that is being written.
pub(super) struct PackWriter {
    blob: BlobWriter,
    room: Room,
    members: Vec<Member>,
}

impl Blobs {
    /// Begins a pack with the bucket's protection. Unless an operator chose that, it keeps the `parity` that its members
    /// have had, as far as there are servers for it.
    pub(super) async fn pack_writer(
        &self,
        bucket: BucketId,
        parity: usize,
        expected_len: u64,
    ) -> Result<PackWriter, BlobError> {
        let (store, chosen) = self.protection(bucket).await?;
        let ((codec, usual), servers) = (chosen.or(store), self.cluster().map().groups[0].row.len());
        let stronger = Layout::new(usual.k().min(servers.saturating_sub(parity)), parity).ok();
        let layout = stronger.filter(|_| chosen.layout.is_none() && parity > usual.m()).unwrap_or(usual);
        let (id, lease) = self.new_id().await?;
        let blob = BlobId { serial: id.serial | BlobId::FIRST_PACK, ..id };
        let spec = BlobSpec { blob, generation: 0, codec, layout, chunk_bits: LARGEST_CHUNK_BITS };
        let blob = BlobWriter::new(self, spec, bucket, lease, expected_len).await?;
        Ok(PackWriter { blob, room: Room::of(usual), members: Vec::new() })
    }
}

impl PackWriter {
    /// Adds a member, and says whether there was room for it. No blob is empty, and [`members_of`] relies on that.
    pub(super) async fn push(&mut self, blob: BlobId, bytes: &[u8]) -> Result<bool, BlobError> {
        let end = self.room.end;
        let Some(offset) = self.room.take(bytes.len() as u64) else { return Ok(false) };
        self.blob.write(&[0; MAX_PADDING as usize][..(offset - end) as usize]).await?;
        self.blob.write(bytes).await?;
        self.members.push(Member { blob, offset: offset as u32, len: bytes.len() as u32 });
        Ok(true)
    }

    /// Flushes the pack, unless it is empty.
    pub(super) async fn finish(mut self) -> Result<Option<(NewBlob, Vec<Member>)>, BlobError> {
        if self.members.is_empty() {
            return Ok(None);
        }
        let mut tail = postcard::to_allocvec(&self.members).expect("members have no part that can fail to serialise");
        tail.extend((tail.len() as u32).to_le_bytes());
        tail.push(VERSION);
        self.blob.write(&tail).await?;
        Ok(Some((self.blob.finish().await?, self.members)))
    }
}

/// The directory of the pack that has this chunk.
pub async fn members_of(cluster: &Arc<Cluster>, chunk: Chunk) -> Result<Vec<Member>, BlobError> {
    let unreadable =
        |why: &dyn std::fmt::Display| BlobError::Lost(format!("the directory of pack {}: {why}", chunk.id.blob));
    let read = async |end: usize, len: usize| {
        let start = end.checked_sub(len).ok_or_else(|| unreadable(&"it is malformed"))?;
        let pieces = cluster.read(chunk, start..end).await.map_err(|why| unreadable(&why))?;
        Ok::<_, BlobError>((start, pieces.concat()))
    };
    let (end, trailer) = read(chunk.len as usize, TRAILER_LEN).await?;
    let [a, b, c, d, VERSION] = trailer[..] else { return Err(unreadable(&"it has a newer format; upgrade tomos")) };
    let (start, directory) = read(end, u32::from_le_bytes([a, b, c, d]).max(1) as usize).await?;
    let members: Vec<Member> = postcard::from_bytes(&directory).map_err(|why| unreadable(&why))?;
    let all_within = members.iter().all(|member| member.len > 0 && member.span().end <= start);
    if all_within { Ok(members) } else { Err(unreadable(&"it is malformed")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn most_members_lie_in_one_row_and_little_room_is_wasted() {
        let (mut random, mut room) = (fastrand::Rng::with_seed(1), Room::of(Layout::new(4, 2).unwrap()));
        let (mut bytes, mut crossing) = (0, 0);
        while let len = random.u64(1..8192)
            && let Some(offset) = room.take(len)
        {
            bytes += len;
            crossing += usize::from(offset / ROW_LEN != (offset + len - 1) / ROW_LEN);
        }
        assert!(crossing * 10 < room.members, "{crossing} of {}", room.members);
        assert!(bytes * 100 > room.limit * 97 && room.used() <= room.limit, "{bytes}");
    }

    #[test]
    fn a_directory_entry_fits_the_room_that_is_kept_for_it() {
        let blob = BlobId { lease: tomos_chunkstore::LeaseId(u64::MAX), serial: u32::MAX };
        let member = Member { blob, offset: 1 << LARGEST_CHUNK_BITS, len: super::super::MAX_PACKED as u32 };
        assert!(postcard::to_allocvec(&member).unwrap().len() as u64 <= ENTRY_LEN);
    }
}
