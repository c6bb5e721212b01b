//! The parts of a finished multipart object. They are kept in pages outside its record, so that listings do not carry
//! them and a ranged read fetches only the pages it needs. A list belongs to one version, and changes only when it is
//! resealed.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::catalog::{Batch, KeyRange, Record};
use crate::objects::version::{Content, Data, Part};
use crate::objects::{ObjectError, Objects, Result, keys};

const PARTS_PER_PAGE: usize = 128;
/// The least that a part other than the last may hold.
pub(crate) const MIN_PART_BYTES: u64 = 5 << 20;

pub(in crate::objects) type ListId = [u8; 16];

#[derive(Serialize, Deserialize)]
struct Page {
    /// The offset of its first part in the object.
    start: u64,
    parts: Vec<Part>,
}

impl Record for Page {
    const NAME: &'static str = "part list";
}

fn pages(list: ListId, parts: &[Part]) -> impl Iterator<Item = (Vec<u8>, Page)> {
    let mut end = 0;
    parts.chunks(PARTS_PER_PAGE).enumerate().map(move |(number, parts)| {
        let start = end;
        end += parts.iter().map(|part| part.size).sum::<u64>();
        (keys::part_list_page(list, end, number as u8), Page { start, parts: parts.to_vec() })
    })
}

pub(in crate::objects) fn store(batch: &mut Batch, list: ListId, parts: &[Part]) -> Data {
    pages(list, parts).for_each(|(key, page)| batch.put(key, &page));
    Data::Parts { list, count: parts.len() as u16 }
}

pub(in crate::objects) fn delete(batch: &mut Batch, list: ListId, parts: &[Part]) {
    pages(list, parts).for_each(|(key, _)| batch.delete(key));
}

impl Objects {
    /// All parts of the content. Content from a single PUT is one part.
    pub(crate) async fn parts_of(&self, content: &Content) -> Result<Vec<Part>> {
        Ok(self.parts_covering(content, 0..content.size).await?.1)
    }

    /// Consecutive parts that cover the range, and the offset of the first.
    pub(in crate::objects) async fn parts_covering(
        &self,
        content: &Content,
        range: Range<u64>,
    ) -> Result<(u64, Vec<Part>)> {
        let list = match &content.data {
            Data::Parts { list, .. } => *list,
            Data::Whole(piece) => {
                let (size, digest, checksum) = (content.size, content.digest, content.checksum.clone());
                let part =
                    Part { number: 1, size, modified: Default::default(), digest, checksum, piece: piece.clone() };
                return Ok((0, vec![part]));
            }
        };
        let from = KeyRange { start: keys::part_list_page(list, range.start, 0), ..keys::part_list(list) };
        // Every page but the last covers at least this divisor, which bounds how many the range can touch.
        let most = (range.end - range.start) / (MIN_PART_BYTES * PARTS_PER_PAGE as u64) + 2;
        let stored = self.catalog().scan(&from, most as usize).await?;
        let pages = stored.iter().map(|(_, bytes)| Page::decode(bytes)).collect::<Result<Vec<_>, _>>()?;
        // One scan sees all of a list or none of it: none means that the version has been deleted.
        let start = pages.first().ok_or(ObjectError::Changed)?.start;
        Ok((start, pages.into_iter().flat_map(|page| page.parts).collect()))
    }
}
