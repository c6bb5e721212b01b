//! The checksum of each page of the index, kept in `catalog.sums` so that a start need not read the index.
//!
//! **Invariant:** the saved sums are used only with a header of the index that the file names, and they were saved
//! before that header was written. redb never overwrites a page that its header leads to, so they are that state's.
//!
//! Nothing checks the saved sums themselves. One that is stale, torn or rotten does not match its page, and then the
//! whole index is checked.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use crc_fast::CrcAlgorithm;
use serde::{Deserialize, Serialize};
use tomos_chunkstore::disk::File;

use crate::catalog::Record;

/// The file is written in blocks of this size. The first holds the [`Head`], and the others hold sums.
const BLOCK: usize = 4096;
const SUM: usize = 4;

/// A page's checksum. It is never all zeros, which stands for a page that is not known.
pub(super) type Sum = [u8; SUM];

pub(super) fn sum_of(page: &[u8]) -> Sum {
    (crc_fast::checksum(CrcAlgorithm::Crc32Iscsi, page) as u32).max(1).to_le_bytes()
}

/// Identifies one state of the index, by the header that redb writes with each commit.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Header {
    len: u16,
    #[serde(with = "postcard::fixint::le")]
    checksum: u64,
}

impl Header {
    pub(super) fn of(bytes: &[u8]) -> Self {
        Header { len: bytes.len() as u16, checksum: crc_fast::checksum(CrcAlgorithm::Crc64Nvme, bytes) }
    }

    fn is_in(self, index: &dyn File) -> bool {
        self.len > 0 && index.read(0, self.len.into()).is_ok_and(|bytes| Header::of(&bytes) == self)
    }
}

/// The headers that the sums are right for. After a crash the index may have either.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Head {
    previous: Header,
    latest: Header,
}

impl Record for Head {
    const NAME: &'static str = "page sums";
}

#[derive(Default)]
pub(super) struct Sums {
    head: Head,
    /// As in the file: whole blocks of sums, by page.
    bytes: Vec<u8>,
    unsaved_blocks: BTreeSet<usize>,
}

/// What has changed since the last save: offsets in the file, with their bytes.
pub(super) struct Unsaved(Vec<(usize, Vec<u8>)>);

impl Sums {
    /// The saved sums, if they are those of the index as it is now.
    pub(super) fn load(file: &dyn File, index: &dyn File) -> Option<Sums> {
        let Head { previous, latest } = Head::decode(&file.read(0, BLOCK).ok()?).ok()?;
        let header = [latest, previous].into_iter().find(|header| header.is_in(index))?;
        let blocks = (file.size().ok()? as usize / BLOCK).checked_sub(1)?;
        let bytes = file.read(BLOCK as u64, blocks * BLOCK).ok()?;
        Some(Sums { head: Head { previous: header, latest: header }, bytes, unsaved_blocks: BTreeSet::new() })
    }

    pub(super) fn get(&self, page: usize) -> Option<Sum> {
        self.bytes.get(page * SUM..)?.first_chunk().copied().filter(|sum| *sum != Sum::default())
    }

    pub(super) fn set(&mut self, page: usize, sum: Sum) {
        let at = page * SUM;
        if self.bytes.len() <= at {
            self.bytes.resize((at + SUM).next_multiple_of(BLOCK), 0);
        }
        self.bytes[at..at + SUM].copy_from_slice(&sum);
        self.unsaved_blocks.insert(at / BLOCK);
    }

    /// Notes the header that is about to be written.
    pub(super) fn advance(&mut self, header: Header) {
        self.head = Head { previous: self.head.latest, latest: header };
    }

    /// The head comes last, so that a new file names no header before it has the sums.
    pub(super) fn take_unsaved(&mut self) -> Unsaved {
        let block = |number: usize| ((1 + number) * BLOCK, self.bytes[number * BLOCK..][..BLOCK].to_vec());
        let mut writes: Vec<_> = std::mem::take(&mut self.unsaved_blocks).into_iter().map(block).collect();
        let mut head = self.head.encode();
        head.resize(BLOCK, 0);
        writes.push((0, head));
        Unsaved(writes)
    }
}

impl Unsaved {
    pub(super) fn save(self, file: &Arc<dyn File>) -> io::Result<()> {
        self.0.iter().try_for_each(|(offset, bytes)| file.write(*offset as u64, &[bytes]))?;
        file.sync()
    }
}
