//! A shard as it lies in a segment: a header that describes it, then its payload.

use std::io;

use tomos_codec::Layout;

use crate::checksum::crc32c;
use crate::disk::File;
use crate::shard::{Digests, Shard};

/// The last byte is the format's version.
const MAGIC: [u8; 4] = *b"\xd4SH\x01";
const FIXED_LEN: usize = MAGIC.len() + Shard::LEN + 4 + 4;
pub(super) const MAX_HEADER_LEN: usize = FIXED_LEN + 4 * Layout::MAX_WIDTH;
/// How much is read at a time while looking for a header past damage.
const SEARCH_LEN: usize = 256 << 10;
const BLOCK_LEN: usize = 4096;
const MAX_BAD_BLOCKS: usize = 16;

/// Where a header lies. Its checksum covers all of this, so a user's bytes cannot pass for a record, not even those
/// of an uploaded segment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Site {
    /// Known only to the store, and different on each of its servers.
    pub(crate) nonce: u64,
    pub(crate) segment: u32,
    pub(crate) offset: u32,
}

impl Site {
    fn checksum(self, header: &[u8]) -> [u8; 4] {
        crc32c(&[&self.nonce.to_le_bytes(), &self.segment.to_le_bytes(), &self.offset.to_le_bytes(), header])
            .to_le_bytes()
    }
}

/// What a record says of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) shard: Shard,
    pub(crate) digests: Digests,
}

impl Header {
    pub(crate) fn len(&self) -> usize {
        FIXED_LEN + 4 * self.digests.0.iter().flatten().count()
    }

    pub(crate) fn encode(&self, site: Site) -> Vec<u8> {
        let known = self.digests.0.iter().rev().fold(0, |mask, digest| mask << 1 | u32::from(digest.is_some()));
        let mut bytes = Vec::with_capacity(self.len());
        bytes.extend(MAGIC);
        bytes.extend(self.shard.to_bytes());
        bytes.extend(known.to_le_bytes());
        bytes.extend(self.digests.0.iter().flatten().flat_map(|digest| digest.to_le_bytes()));
        bytes.extend(site.checksum(&bytes));
        bytes
    }

    /// The header at the front of `bytes`, if one was written at this very site.
    pub(crate) fn parse(bytes: &[u8], site: Site) -> Option<Self> {
        let (shard, rest) = bytes.strip_prefix(&MAGIC)?.split_at_checked(Shard::LEN)?;
        let mut words = rest.as_chunks().0.iter().copied();
        let known = u32::from_le_bytes(words.next()?);
        let mut header = Header { shard: Shard::from_bytes(shard)?, digests: Digests::default() };
        for (_, digest) in header.digests.0.iter_mut().enumerate().filter(|(index, _)| known >> index & 1 == 1) {
            *digest = Some(u32::from_le_bytes(words.next()?));
        }
        (words.next()? == site.checksum(&bytes[..header.len() - 4])).then_some(header)
    }
}

/// Fails unless the drive is reading other blocks now.
pub(super) type DriveCheck<'a> = &'a dyn Fn() -> io::Result<()>;

/// Reads a range, with zeros for the blocks that cannot be read while others can. Many of those mean a drive that is
/// failing, and then its shards are not given up.
fn read_around(
    file: &dyn File,
    (offset, len): (u64, usize),
    check_drive: DriveCheck,
    bad_blocks: &mut usize,
) -> io::Result<Vec<u8>> {
    file.read(offset, len).or_else(|_| {
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            let at = offset + bytes.len() as u64;
            let part = (BLOCK_LEN - at as usize % BLOCK_LEN).min(len - bytes.len());
            bytes.extend(file.read(at, part).or_else(|_| {
                check_drive()?;
                file.read(at, part).or_else(|_| file.read(at, part)).or_else(|error| {
                    *bad_blocks += 1;
                    if *bad_blocks > MAX_BAD_BLOCKS { Err(error) } else { check_drive().map(|()| vec![0; part]) }
                })
            })?);
        }
        Ok(bytes)
    })
}

/// The first header at or after `site` in a segment of `size` bytes.
pub(super) fn find(
    file: &dyn File,
    size: u64,
    mut site: Site,
    check_drive: DriveCheck,
) -> io::Result<Option<(Site, Header)>> {
    let size = size.min(u32::MAX.into()) as u32;
    // The next header is nearly always right here, so the first read is small.
    let (mut step, mut bad_blocks) = (1, 0);
    while site.offset < size {
        let len = (step + MAX_HEADER_LEN).min((size - site.offset) as usize);
        let window = read_around(file, (site.offset.into(), len), check_drive, &mut bad_blocks)?;
        for skipped in 0..step.min(window.len()) {
            let here = Site { offset: site.offset + skipped as u32, ..site };
            if let Some(header) = Header::parse(&window[skipped..], here) {
                return Ok(Some((here, header)));
            }
        }
        site.offset = site.offset.saturating_add(step as u32);
        step = SEARCH_LEN;
    }
    Ok(None)
}
