//! The geometry of a code: which shards exist, and how long each is.

use crate::kernel::PIXEL;
use crate::mojette::Direction;
use crate::{Codec, Layout};

/// Why shards cannot be combined.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("exactly {k} distinct shard numbers below {} are needed, in ascending order", k + Layout::MAX_M)]
    Shards { k: usize },
    #[error("shard {0} cannot be re-projected: it does not exist, or is one of the survivors")]
    Target(usize),
    #[error("the re-projected sum leaves a remainder: a contribution is wrong or missing")]
    Remainder,
}

/// A codec and its number of rows.
///
/// It does not depend on `m`: shards are numbered `0..k + 8`, and a layout stores the first `k + m`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Code {
    codec: Codec,
    k: u8,
}

impl Code {
    /// The code that `layout` uses the first shards of.
    pub fn new(codec: Codec, layout: Layout) -> Code {
        Code { codec, k: layout.k() as u8 }
    }

    /// The codec.
    pub fn codec(self) -> Codec {
        self.codec
    }

    /// The number of rows.
    pub fn k(self) -> usize {
        self.k.into()
    }

    /// The length of each row: row `l` is `stripe[l * row_len..]`, padded with zeros.
    pub fn row_len(self, stripe_len: usize) -> usize {
        let len = stripe_len.div_ceil(self.k());
        if self.codec == Codec::Rs { len } else { len.next_multiple_of(PIXEL) }
    }

    /// The length of one shard of a stripe. An empty stripe has empty shards.
    pub fn shard_len(self, shard: usize, stripe_len: usize) -> usize {
        if stripe_len == 0 { 0 } else { self.row_len(stripe_len) + self.overhang(shard) }
    }

    /// How many bytes longer than a row the shard is, unless the stripe is empty.
    pub(crate) fn overhang(self, shard: usize) -> usize {
        self.direction(shard).map_or(0, |direction| direction.overhang(self.k()) * PIXEL)
    }

    /// Panics unless each shard, given by length and overhang, belongs to a stripe with rows of `row_len`.
    #[inline]
    pub(crate) fn check_lengths(self, row_len: usize, shards: impl Iterator<Item = (usize, usize)>) {
        assert!(self.codec == Codec::Rs || row_len.is_multiple_of(PIXEL), "a row is not whole pixels");
        for (len, overhang) in shards {
            assert!(len == if row_len == 0 { 0 } else { row_len + overhang }, "a shard has the wrong length");
        }
    }

    /// The number of shards that are plain rows. They come first.
    pub(crate) fn plain_rows(self) -> usize {
        if self.codec.is_systematic() { self.k() } else { 0 }
    }

    /// The direction of a shard that is a Mojette projection.
    pub(crate) fn direction(self, shard: usize) -> Option<Direction> {
        let nth = shard.checked_sub(self.plain_rows())?;
        (self.codec != Codec::Rs).then(|| Direction::nth(nth))
    }

    pub(crate) fn has_shard(self, shard: usize) -> bool {
        shard < self.k() + Layout::MAX_M
    }

    /// The rows that are not among `have`, which must be `k` shard numbers in ascending order.
    pub(crate) fn lost_rows(self, have: &[usize]) -> Result<Vec<usize>, Error> {
        if have.len() != self.k() || !have.is_sorted_by(|a, b| a < b) || !have.iter().all(|&s| self.has_shard(s)) {
            return Err(Error::Shards { k: self.k() });
        }
        Ok((0..self.k()).filter(|row| *row >= self.plain_rows() || !have.contains(row)).collect())
    }
}
