//! One file of the log: frames, with a mark before and after each.
//!
//! A mark is written only once all before it has been flushed. That tells a torn tail, which no mark follows and
//! nobody was promised, from rot in a record that may have been acknowledged.

use std::io;
use std::sync::Arc;

use super::protocol::{MAX_PAYLOAD, Record};
use crate::checksum::crc32c;
use crate::disk::File;

const MARK: usize = 8;
/// A frame starts with the length and the checksum of its record.
const HEAD: usize = 8;
/// About what a record takes beside its shard.
pub(crate) const OVERHEAD: usize = MARK + HEAD + 32;
/// A file takes no more records once it is this long.
const FULL: u64 = 2 << 20;
/// Zeros are written this far ahead at most, so that most flushes need not touch the file system's own journal.
const MAX_AHEAD: u64 = 128 << 10;
const MAX_LEN: u64 = FULL + 2 * MAX_AHEAD + MAX_PAYLOAD as u64;
const PAGE: u64 = 4096;

/// The nonce is the file's own, so that a user's bytes inside a record cannot pass for a mark or a frame.
fn mark(nonce: u64, offset: u64) -> [u8; MARK] {
    (nonce ^ offset.wrapping_mul(0x9e37_79b9_7f4a_7c15)).to_le_bytes()
}

/// The checksum of bytes that belong at one place of one file.
pub(super) fn checksum(nonce: u64, offset: u64, bytes: &[u8]) -> [u8; 4] {
    crc32c(&[&mark(nonce, offset), bytes]).to_le_bytes()
}

/// A log file that is being written.
pub(super) struct LogFile {
    file: Arc<dyn File>,
    nonce: u64,
    /// Where the last mark is.
    end: u64,
    size: u64,
}

impl LogFile {
    pub(super) fn new(file: Arc<dyn File>, nonce: u64) -> Self {
        LogFile { file, nonce, end: 0, size: 0 }
    }

    pub(super) fn size(&self) -> u64 {
        self.size
    }

    pub(super) fn is_full(&self) -> bool {
        self.end >= FULL
    }

    /// Writes and flushes a record. After a failure the file must take no more: it may have a hole.
    pub(super) fn append(&mut self, record: &Record) -> io::Result<()> {
        if self.file.size()? < self.size {
            return Err(io::Error::other("the journal's file was cut short while in use"));
        }
        let body = postcard::to_stdvec(record).map_err(io::Error::other)?;
        let end = self.end + (MARK + HEAD + body.len()) as u64;
        let mut zeros = Vec::new();
        if end + MARK as u64 > self.size {
            self.size = (end + MARK as u64 + (end / 2).min(MAX_AHEAD)).next_multiple_of(PAGE);
            zeros.resize((self.size - end) as usize, 0);
        }
        let (len, sum) = ((body.len() as u32).to_le_bytes(), checksum(self.nonce, self.end, &body));
        self.file.write(self.end, &[&mark(self.nonce, self.end), &len, &sum, &body, &zeros])?;
        self.file.sync()?;
        self.end = end;
        self.file.write(end, &[&mark(self.nonce, end)])
    }
}

/// Whether a file begins and ends as the log with this nonce does. One that was cut short or swapped does not.
pub(super) fn looks_whole(file: &dyn File, nonce: u64) -> io::Result<bool> {
    let size = file.size()?;
    if size == 0 || !size.is_multiple_of(PAGE) {
        return Ok(false);
    }
    let start = size - 2 * MARK as u64;
    let tail = file.read(start, 2 * MARK)?;
    let ends_in_mark = tail.windows(MARK).zip(start..).any(|(window, at)| window == mark(nonce, at));
    Ok(file.read(0, MARK)? == mark(nonce, 0) && (ends_in_mark || tail[MARK..] == [0; MARK]))
}

/// The records of a file that has had at least one flushed, with `None` in place of any that cannot be read.
pub(super) fn read(file: &dyn File, nonce: u64) -> io::Result<Vec<Option<Record>>> {
    let len = file.size()?.min(MAX_LEN);
    file.forget_cached(0, len);
    Ok(parse(&file.read(0, len as usize)?, nonce))
}

fn parse(bytes: &[u8], nonce: u64) -> Vec<Option<Record>> {
    let (mut records, mut at) = (Vec::new(), 0);
    loop {
        if let Some((record, next)) = frame_at(bytes, nonce, at) {
            records.push(Some(record));
            at = next;
            continue;
        }
        let mut later = bytes.windows(MARK).enumerate().skip(at + 1);
        let next = later.find(|(offset, window)| *window == mark(nonce, *offset as u64));
        if next.is_some() || records.is_empty() {
            records.push(None);
        }
        let Some((next, _)) = next else { return records };
        at = next;
    }
}

fn frame_at(bytes: &[u8], nonce: u64, at: usize) -> Option<(Record, usize)> {
    let (len, rest) = bytes.get(at + MARK..)?.split_first_chunk()?;
    let (sum, rest) = rest.split_first_chunk()?;
    let body = rest.get(..u32::from_le_bytes(*len) as usize)?;
    if *sum != checksum(nonce, at as u64, body) {
        return None;
    }
    Some((postcard::from_bytes(body).ok()?, at + MARK + HEAD + body.len()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use tomos_codec::Layout;

    use super::*;
    use crate::disk::{Disk, FileName, SimulatedDisk};
    use crate::journal_files::anchor::{Ballot, Position};

    const NONCE: u64 = 0x1234_5678_9abc_def1;

    /// The records, the file's bytes, and the offset of its last mark.
    fn written(shards: Vec<Vec<u8>>) -> (Vec<Option<Record>>, Vec<u8>, usize) {
        let file = SimulatedDisk::new(0, 1 << 30).create(FileName::Journal(0)).unwrap();
        let mut log = LogFile::new(file.clone(), NONCE);
        let records = shards.into_iter().zip(1..).map(|(shard, entry)| {
            let (layout, position) = (Layout::new(1, 1).unwrap(), Position { entry, digest: 7 });
            let (ballot, len) = (Ballot { generation: 1, count: entry }, shard.len());
            let record = Record { ballot, position, layout, index: 0, len, shard: shard.into() };
            log.append(&record).unwrap();
            Some(record)
        });
        (records.collect(), file.read(0, log.size as usize).unwrap(), log.end as usize)
    }

    fn shards() -> impl Strategy<Value = Vec<Vec<u8>>> {
        prop::collection::vec(prop::collection::vec(any::<u8>(), 0..60), 2..6)
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn a_flipped_bit_costs_one_record_and_is_never_taken_for_the_end(shards in shards(), at: usize, bit in 0..8) {
            let (records, mut bytes, end) = written(shards);
            bytes[at % end] ^= 1u8 << bit;
            let found = parse(&bytes, NONCE);
            prop_assert_eq!(found.len(), records.len());
            let changed: Vec<_> = found.iter().zip(&records).filter(|(found, record)| found != record).collect();
            prop_assert!(matches!(changed[..], [] | [(None, _)]));
        }

        #[test]
        fn a_torn_tail_is_not_damage(shards in shards(), cut in 1..HEAD) {
            let (mut records, bytes, end) = written(shards);
            records.pop();
            prop_assert_eq!(parse(&bytes[..end - cut], NONCE), records);
        }

        #[test]
        fn foreign_bytes_are_damage(shards in shards(), noise in prop::collection::vec(any::<u8>(), 0..200)) {
            prop_assert_eq!(parse(&noise, NONCE), [None]);
            prop_assert_eq!(parse(&written(shards).1, !NONCE), [None]);
        }
    }
}
