//! Finding the parts that an object was uploaded in, so that it keeps its entity tag here.

use std::ops::Range;

use http::Method;

use super::{ImportError, MIB, Source};
use crate::client::{Failure, Payload, header, retrying};
use crate::objects::MIN_PART_BYTES;
use crate::objects::multipart::MAX_PARTS;
use crate::objects::writer::MAX_BLOB_BYTES;

/// The sizes of part that common clients choose, in MiB, for a source that does not tell.
const USUAL_PARTS: [u64; 12] = [8, 5, 16, 50, 15, 10, 32, 64, 100, 128, 256, 512];

/// How an object is cut into pieces.
pub(super) struct Partition {
    pub(super) sizes: Vec<u64>,
    /// Whether these are known to be the parts that it was uploaded in.
    pub(super) is_certain: bool,
}

impl Partition {
    pub(super) fn ranges(&self) -> Vec<Range<u64>> {
        self.sizes.iter().scan(0, |start, size| Some(std::mem::replace(start, *start + size)..*start)).collect()
    }
}

/// `count` parts of one size, of which the last may be shorter, if that adds up.
fn even_parts(size: u64, count: u64, part: u64) -> Option<Vec<u64>> {
    let fits = (MIN_PART_BYTES..=MAX_BLOB_BYTES).contains(&part) && size.div_ceil(part) == count;
    fits.then(|| (0..count).map(|n| part.min(size - n * part)).collect())
}

impl Source<'_> {
    /// How many parts its entity tag speaks of.
    pub(super) fn part_count(&self) -> Option<u64> {
        self.etag.rsplit_once('-')?.1.parse().ok().filter(|count| (1..=MAX_PARTS.into()).contains(count))
    }

    /// The size of a part, if the source tells.
    async fn part_size(&self, number: u64, count: u64) -> Result<Option<u64>, Failure> {
        let call = self.call(Method::HEAD).query("partNumber", &number.to_string());
        match retrying(|| self.run.client.send(&call, Payload::default())).await {
            Ok(reply) => {
                let number = |name| header(&reply.headers, name).and_then(|text| text.parse::<u64>().ok());
                Ok(number("content-length").filter(|_| number("x-amz-mp-parts-count") == Some(count)))
            }
            Err(failure) if failure.is_transient() => Err(failure),
            Err(_) => Ok(None),
        }
    }

    /// Its likeliest parts, or else any pieces that can be stored.
    pub(super) async fn likely_partition(&self) -> Result<Partition, ImportError> {
        let (size, count) = (self.size, self.part_count().unwrap_or(0));
        // Some releases of MinIO end a random entity tag in `-1`.
        if count == 1 && size <= MAX_BLOB_BYTES {
            return Ok(Partition { sizes: vec![size], is_certain: false });
        }
        let told = if count > 1 { self.part_size(1, count).await? } else { None };
        let guesses = told
            .into_iter()
            .chain(USUAL_PARTS.map(|part| part * MIB))
            .chain(size.div_ceil(count.max(1)).checked_next_multiple_of(MIB));
        let any = size.div_ceil(MAX_PARTS.into()).max(1024 * MIB);
        let sizes = guesses.filter(|_| count > 0).find_map(|part| even_parts(size, count, part));
        let sizes = sizes.or_else(|| if size == 0 { Some(vec![0]) } else { even_parts(size, size.div_ceil(any), any) });
        Ok(Partition {
            sizes: sizes.ok_or_else(|| ImportError::Item("it is larger than an object can be".into()))?,
            is_certain: false,
        })
    }

    /// Its parts, if the source tells each one's size and they can be stored as they are.
    pub(super) async fn exact_partition(&self) -> Result<Option<Partition>, Failure> {
        let (count, mut sizes) = (self.part_count().unwrap_or(0), Vec::new());
        for number in 1..=count {
            let least = if number < count { MIN_PART_BYTES } else { 0 };
            let Some(size) =
                self.part_size(number, count).await?.filter(|size| (least..=MAX_BLOB_BYTES).contains(size))
            else {
                return Ok(None);
            };
            sizes.push(size);
        }
        Ok((count > 1 && sizes.iter().sum::<u64>() == self.size).then_some(Partition { sizes, is_certain: true }))
    }
}
