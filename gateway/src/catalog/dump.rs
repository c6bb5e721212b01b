//! A whole catalog as a stream of bytes. Export files and the journal's snapshots both have this format.

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest};
use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::batch::{MAX_BATCH, MAX_KEY};
use super::{CatalogError, Summary, TransferError};

const MAGIC: &[u8; 8] = b"TOMOSCAT";
const VERSION: u8 = 1;
/// A block ends with the row that brings it to this many bytes, or to this many rows.
pub(super) const BLOCK_BYTES: usize = 256 << 10;
pub(super) const BLOCK_ROWS: usize = 2048;
const MAX_BLOCK: usize = 2 * BLOCK_BYTES + MAX_BATCH;
/// The kind of the last block. The others have their [`Space`]'s number.
const END: u8 = 2;

/// The catalog's two key spaces. The discriminants are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Space {
    Entries = 0,
    Counters = 1,
}

impl Space {
    pub(super) const BOTH: [Space; 2] = [Space::Entries, Space::Counters];
}

pub(super) type Rows = Vec<(Vec<u8>, Bytes)>;

/// Some consecutive rows.
#[derive(Debug)]
pub(crate) struct Page {
    pub(super) space: Space,
    pub(super) rows: Rows,
}

/// How a counter is kept as a row. One that is 0 has none.
pub(super) fn counter_bytes(count: i64) -> Option<Bytes> {
    (count != 0).then(|| Bytes::copy_from_slice(&count.to_le_bytes()))
}

/// The inverse of [`counter_bytes`].
pub(super) fn counter_value(bytes: Option<&[u8]>) -> i64 {
    bytes.and_then(<[u8]>::first_chunk).map_or(0, |bytes| i64::from_le_bytes(*bytes))
}

/// Each block's checksum covers the one before, so that no block can be dropped, repeated or moved.
fn checksum(previous: u64, body: &[u8]) -> u64 {
    let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
    digest.update(&previous.to_le_bytes());
    digest.update(body);
    digest.finalize()
}

#[derive(Default)]
struct Writer {
    checksum: u64,
    summary: Summary,
}

impl Writer {
    fn block(&mut self, body: &[u8], out: &mut Vec<u8>) {
        self.checksum = checksum(self.checksum, body);
        out.extend((body.len() as u32).to_le_bytes());
        out.extend(self.checksum.to_le_bytes());
        out.extend_from_slice(body);
    }

    fn page(&mut self, page: &Page) -> Bytes {
        self.summary.count(page);
        let (mut out, mut rows) = (Vec::new(), page.rows.iter().peekable());
        while rows.peek().is_some() {
            let (mut body, mut previous) = (vec![page.space as u8], &[][..]);
            for (key, value) in rows.by_ref().take(BLOCK_ROWS) {
                let shared = key.iter().zip(previous).take_while(|(a, b)| a == b).count();
                for (number, bytes) in [(shared, &[][..]), (key.len() - shared, &key[shared..]), (value.len(), value)] {
                    body.extend_from_slice(postcard::to_slice(&number, &mut [0; 10]).expect("a number fits"));
                    body.extend_from_slice(bytes);
                }
                previous = key;
                if body.len() >= BLOCK_BYTES {
                    break;
                }
            }
            self.block(&body, &mut out);
        }
        out.into()
    }

    fn end(mut self) -> Bytes {
        let (Summary { entries, counters }, mut out) = (self.summary, Vec::new());
        self.block(&[&[END][..], &entries.to_le_bytes(), &counters.to_le_bytes()].concat(), &mut out);
        out.into()
    }
}

/// The bytes of a dump. After an error they stop short of the last block, so they cannot pass for a whole one.
pub(super) fn encode(
    pages: BoxStream<'static, Result<Page, CatalogError>>,
) -> BoxStream<'static, Result<Bytes, CatalogError>> {
    let blocks = stream::try_unfold(Some((pages, Writer::default())), |state| async {
        let Some((mut pages, mut writer)) = state else { return Ok(None) };
        Ok(Some(match pages.next().await.transpose()? {
            Some(page) => (writer.page(&page), Some((pages, writer))),
            None => (writer.end(), None),
        }))
    });
    stream::iter([Ok([&MAGIC[..], &[VERSION]].concat().into())]).chain(blocks).boxed()
}

/// Reads a dump, checking everything.
pub(super) struct Parser<R> {
    input: R,
    checksum: u64,
    last: Option<(Space, Vec<u8>)>,
    pub(super) summary: Summary,
}

impl<R: AsyncRead + Unpin> Parser<R> {
    pub(super) async fn new(mut input: R) -> Result<Self, TransferError> {
        let mut head = Vec::new();
        (&mut input).take(MAGIC.len() as u64 + 1).read_to_end(&mut head).await?;
        match head.strip_prefix(MAGIC) {
            Some([VERSION]) => Ok(Parser { input, checksum: 0, last: None, summary: Summary::default() }),
            Some([version]) => Err(TransferError::Version(*version)),
            _ => Err(TransferError::NotAnExport),
        }
    }

    /// The next rows, or `None` once the dump has proved whole.
    pub(super) async fn next(&mut self) -> Result<Option<Page>, TransferError> {
        let (len, expected) = (self.input.read_u32_le().await? as usize, self.input.read_u64_le().await?);
        if len > MAX_BLOCK {
            return Err(TransferError::Damaged("a block is too long"));
        }
        let mut body = vec![0; len];
        self.input.read_exact(&mut body).await?;
        self.checksum = checksum(self.checksum, &body);
        if self.checksum != expected {
            return Err(TransferError::Damaged("a checksum does not match"));
        }
        if let Some((&END, counts)) = body.split_first() {
            let whole = counts == [self.summary.entries.to_le_bytes(), self.summary.counters.to_le_bytes()].concat();
            let ends = self.input.read(&mut [0]).await? == 0;
            return if whole && ends { Ok(None) } else { Err(TransferError::Damaged("it does not end as it should")) };
        }
        let page = self.rows(&body.into()).ok_or(TransferError::Damaged("a block is malformed"))?;
        self.summary.count(&page);
        Ok(Some(page))
    }

    fn rows(&mut self, body: &Bytes) -> Option<Page> {
        let (kind, mut rest) = body.split_first()?;
        let (space, mut rows) = (*Space::BOTH.get(usize::from(*kind))?, Rows::new());
        while !rest.is_empty() {
            let (shared, suffix, value): (usize, &[u8], &[u8]);
            ((shared, suffix, value), rest) = postcard::take_from_bytes(rest).ok()?;
            let previous = rows.last().map(|(key, _)| &key[..]);
            let key = [previous.unwrap_or_default().get(..shared)?, suffix].concat();
            let before = previous.map(|key| (space, key)).or(self.last.as_ref().map(|(space, key)| (*space, &key[..])));
            let fits = key.len() <= MAX_KEY && rows.len() < BLOCK_ROWS && (space == Space::Entries || value.len() == 8);
            if !fits || before >= Some((space, &key)) {
                return None;
            }
            rows.push((key, body.slice_ref(value)));
        }
        self.last = Some((space, rows.last()?.0.clone()));
        Some(Page { space, rows })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use futures_util::{FutureExt, TryStreamExt};
    use proptest::collection::{btree_map, vec};
    use proptest::prelude::*;

    use super::*;

    fn encoded(rows: &BTreeMap<Vec<u8>, Vec<u8>>) -> Vec<u8> {
        let rows: Rows = rows.iter().map(|(key, value)| (key.clone(), value.clone().into())).collect();
        let pages: Vec<_> =
            rows.chunks(3).map(|rows| Ok(Page { space: Space::Entries, rows: rows.to_vec() })).collect();
        let parts: Vec<_> = encode(stream::iter(pages).boxed()).try_collect().now_or_never().unwrap().unwrap();
        parts.concat()
    }

    fn parsed(bytes: &[u8]) -> Result<BTreeMap<Vec<u8>, Vec<u8>>, TransferError> {
        let parse = async {
            let (mut parser, mut rows) = (Parser::new(bytes).await?, BTreeMap::new());
            while let Some(page) = parser.next().await? {
                rows.extend(page.rows.into_iter().map(|(key, value)| (key, value.to_vec())));
            }
            Ok(rows)
        };
        parse.now_or_never().unwrap()
    }

    fn rows() -> impl Strategy<Value = BTreeMap<Vec<u8>, Vec<u8>>> {
        btree_map(vec(0..3u8, 0..6), vec(any::<u8>(), 0..9), 0..12)
    }

    proptest! {
        #[test]
        fn a_dump_reads_back_and_any_flip_cut_or_addition_is_refused(rows in rows(), at: usize, bit in 0..8) {
            let mut bytes = encoded(&rows);
            let at = at % bytes.len();
            prop_assert_eq!(parsed(&bytes).unwrap(), rows);
            prop_assert!(parsed(&bytes[..at]).is_err());
            prop_assert!(parsed(&[&bytes[..], &[0]].concat()).is_err());
            bytes[at] ^= 1u8 << bit;
            prop_assert!(parsed(&bytes).is_err());
        }

        #[test]
        fn whatever_a_block_holds_its_rows_ascend_or_it_is_refused(body in vec(0..4u8, 0..24)) {
            let mut parser = Parser { input: &[][..], checksum: 0, last: None, summary: Summary::default() };
            let page = parser.rows(&body.into());
            prop_assert!(page.is_none_or(|page| page.rows.is_sorted_by(|a, b| a.0 < b.0)));
        }
    }

    #[test]
    fn a_newer_format_is_refused_by_name() {
        let error = parsed(b"TOMOSCAT\x02").unwrap_err().to_string();
        assert!(error.contains("format 2") && error.contains("upgrade"), "{error}");
    }
}
